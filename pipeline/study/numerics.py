"""Versions of the numerics, one for each component, so that a change redoes only the jobs that use it.

Whoever changes the numbers that a component gives raises its version here. tests/pipeline/study/test_numerics.py
fails if a job's numbers change and its key does not.
"""

from hbf.settings.base import Settings
from hbf.settings.baseline import Classical
from hbf.settings.channel import ChannelSettings
from hbf.settings.impairments import Impairments
from hbf.settings.network import NetworkSettings
from hbf.settings.training import Training
from pipeline.study.setup import Setup

LINK = "link"
"""The noise, the constraints and the rate, which every training and test uses."""
PHASE_ROUNDING = "phase rounding"
"""How a classical chain puts its beams on the grid of B_phase."""
COARSE_TRAINING = "coarse training"
"""How the fast recipe trains a network whose phase shifters have B_phase bits."""

VERSIONS: dict[str, int] = {COARSE_TRAINING: 2}
"""By component. Those not listed are at version 1."""

_CHAIN_LINKS = ("pilots", "csi", "feedback", "precoder", "digital")


def components(settings: Settings) -> set[str]:
    """Return the components that one section chooses, such as `network paper` or `feedback relative`."""
    if isinstance(settings, Setup) and settings.training.adapts_to_grid(settings.system):
        return {COARSE_TRAINING}
    if isinstance(settings, Training):
        return {"training"}
    if isinstance(settings, Impairments) and not settings.is_ideal:
        return {"impairments"}
    if isinstance(settings, Classical):
        used = {f"{link} {getattr(settings, link)}" for link in _CHAIN_LINKS}
        if settings.prior == "channel":
            used.add("prior channel")
        if settings.calibrate_array:
            used.add("array calibration")
        return used
    if isinstance(settings, NetworkSettings):
        return {f"network {name}" for name in _builtin_names(settings)}
    if isinstance(settings, ChannelSettings):
        return {f"channel {name}" for name in _builtin_names(settings)}
    return set()


def _builtin_names(settings: NetworkSettings | ChannelSettings) -> set[str]:
    """Return the name of a built-in, and those of the built-ins that it or a plug-in extends."""
    tags = (getattr(kind, "model_fields", {}).get(settings.tag) for kind in type(settings).__mro__)
    return {tag.default for tag in tags if tag and isinstance(tag.default, str)}
