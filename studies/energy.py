"""Energy efficiency, as an example of a metric of your own. `studies/hardware.yaml` is judged by it."""

import torch

import hbf


def efficiency(
    rates: torch.Tensor,
    system: hbf.System,
    chain_watts: float = 0.3,
    shifter_watts: float = 0.02,
    other_watts: float = 1.0,
) -> torch.Tensor:
    """Return each sample's sum rate over the station's power, in bit/s/Hz/W, for the users' `[S, K]` rates."""
    watts = other_watts + chain_watts * system.chains + shifter_watts * system.phase_shifters
    return rates.sum(-1) / watts
