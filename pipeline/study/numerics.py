"""Versions of the numerics, one for each component, so that a change redoes only the jobs that use it.

Whoever changes the numbers that a component gives raises its version here. tests/pipeline/study/test_numerics.py
fails if a job's numbers change and its key does not.
"""

from typing import get_args

from hbf.settings.base import Settings
from hbf.settings.baseline import MAX_SEARCHED_BITS, BaselineSettings, Best, Classical
from hbf.settings.channel import ChannelSettings
from hbf.settings.impairments import Impairments
from hbf.settings.network import NetworkSettings
from hbf.settings.system import System
from hbf.settings.training import Training
from pipeline.study.setup import Setup

LINK = "link"
"""The noise, the constraints and the rate, which every training and test uses."""
PHASE_ROUNDING = "phase rounding"
"""How a classical chain puts its beams on the grid of B_phase."""
GRID_SEARCH = "grid search"
"""How `ascent` goes on from its rounded beams, where that grid is coarse."""
BEST_CHAIN = "best chain"
"""How `best` chooses its links."""
LOADING = "loading"
"""How a chain with feedback chooses the loading of any precoder but PCA-HB."""
COARSE_TRAINING = "coarse training"
"""How the fast recipe trains a network whose phase shifters have B_phase bits."""

VERSIONS: dict[str, int] = {BEST_CHAIN: 2, COARSE_TRAINING: 2, GRID_SEARCH: 2, LOADING: 2}
"""By component. Those not listed are at version 1."""

_CHAIN_LINKS = ("pilots", "csi", "feedback", "precoder", "digital")
_FITTED_PARTS = {"prior channel", "array calibration", LOADING}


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
        if settings.feedback not in ("perfect", "lloyd-max") and settings.precoder != "pca":
            used.add(LOADING)
        return used
    if isinstance(settings, Best):
        links = {
            f"{link} {name}" for link in _CHAIN_LINKS for name in get_args(Classical.model_fields[link].annotation)
        }
        return {BEST_CHAIN, *links, *_FITTED_PARTS}
    if isinstance(settings, NetworkSettings):
        return {f"network {name}" for name in _builtin_names(settings)}
    if isinstance(settings, ChannelSettings):
        return {f"channel {name}" for name in _builtin_names(settings)}
    return set()


def components_of_test(baseline: BaselineSettings | None, system: System) -> set[str]:
    """Return the components of a test that no section chooses alone. A test of a model has no `baseline`."""
    if not isinstance(baseline, Classical | Best) or not system.phase_bits:
        return {LINK}
    precoder = baseline.precoder if isinstance(baseline, Classical) else "ascent"
    if precoder == "ascent" and system.phase_bits <= MAX_SEARCHED_BITS:
        return {LINK, PHASE_ROUNDING, GRID_SEARCH}
    return {LINK} if precoder == "digital" else {LINK, PHASE_ROUNDING}


def _builtin_names(settings: NetworkSettings | ChannelSettings) -> set[str]:
    """Return the name of a built-in, and those of the built-ins that it or a plug-in extends."""
    tags = (getattr(kind, "model_fields", {}).get(settings.tag) for kind in type(settings).__mro__)
    return {tag.default for tag in tags if tag and isinstance(tag.default, str)}
