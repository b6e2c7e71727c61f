"""Which optimizer moves each parameter, and how fast."""

from collections import defaultdict

import torch
from torch import Tensor, nn

from hbf.networks.base import Network, part_of
from hbf.networks.layers import weighted_layers
from hbf.settings.training import Training
from hbf.training.adam import AdamW, Optimizer
from hbf.training.muon import Muon


def make_optimizers(network: Network, settings: Training, *, pilots_settle: bool = False) -> dict[str, Optimizer]:
    """Return the optimizers of the parameters that are not frozen, by their key in a checkpoint.

    Each group has a `factor`, its multiple of the scheduled learning rate. Only the weights of dense and convolution
    layers decay, or go to Muon: phases, tables, biases and gains are not linear maps. Complex weights stay with Adam.
    With `pilots_settle`, the pilots are in groups of their own, whose `settles` is true.
    """
    output_axes = {id(layer.weight): axis for layer, axis in weighted_layers(network)}
    norms = (layer for layer in network.modules() if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d))
    of_norms = {id(parameter) for layer in norms for parameter in layer.parameters()}
    for_adam: dict[tuple[float, bool, float], list[Tensor]] = defaultdict(list)
    for_muon: dict[tuple[float, bool, int], list[Tensor]] = defaultdict(list)
    for name, parameter in network.named_parameters():
        if not parameter.requires_grad:
            continue
        factor = network.learning_rate_factor(name)
        if part_of(name) == "pilots":
            factor *= settings.pilot_rate_factor
        settles = pilots_settle and part_of(name) == "pilots"
        if id(parameter) in of_norms:
            factor *= settings.norm_rate_factor
        if id(parameter) not in output_axes:
            for_adam[factor, settles, 0.0].append(parameter)
        elif settings.optimizer == "muon" and not parameter.is_complex():
            for_muon[factor, settles, output_axes[id(parameter)]].append(parameter)
        else:
            for_adam[factor, settles, settings.weight_decay].append(parameter)

    optimizers: dict[str, Optimizer] = {}
    if for_adam:
        groups = [
            {"params": parameters, "factor": factor, "settles": settles, "weight_decay": decay}
            for (factor, settles, decay), parameters in for_adam.items()
        ]
        optimizers["optimizer"] = AdamW(groups)
    if for_muon:
        # Dividing by Muon's factor makes a weight shrink as fast as it would under Adam.
        decay = settings.weight_decay / settings.muon_rate_factor
        groups = [
            {
                "params": weights,
                "factor": factor * settings.muon_rate_factor,
                "settles": settles,
                "weight_decay": decay,
                "output_axis": axis,
            }
            for (factor, settles, axis), weights in for_muon.items()
        ]
        optimizers["muon"] = Muon(groups, settings.muon_momentum, fan_in=settings.muon_fan_in)
    return optimizers


def clip_gradient(parameters: list[nn.Parameter], limit: float) -> None:
    """Scale the gradients down, if need be, until their joint norm is `limit`."""
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    if gradients:
        norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients)))
        torch._foreach_mul_(gradients, (limit / (norm + 1e-6)).clamp_max(1))
