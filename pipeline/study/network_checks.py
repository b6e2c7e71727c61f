"""Checks that need the networks' shapes. They are built without memory, on torch's meta device."""

import functools

import torch

from hbf.errors import suggest
from hbf.networks.base import Network
from hbf.settings.network import NetworkSettings
from hbf.settings.plugins import explain_error
from hbf.settings.system import System
from pipeline.common.text import show_settings
from pipeline.study.document import Document
from pipeline.study.lineage import Branch
from pipeline.study.schema import SCRATCH, Study
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import corners, with_stage_choices

MAX_PARAMETERS = 500_000_000
MAX_BATCH_VALUES = 2**30
"""Of batch x K x N_c x max(M, U), the complex values in a batch's largest signal."""


@functools.lru_cache(maxsize=64)
def skeleton(settings: NetworkSettings, system: System) -> Network:
    """Return the network with shapes and no values."""
    with torch.device("meta"):
        return settings.build(system)


def check_networks(study: Study, document: Document) -> None:
    """Raise InputError if a network is too large, a stage cannot use its parent, or a test cannot use its model."""
    if not (study.repeats or study.models):
        return
    skeleton.cache_clear()  # a plug-in's file may have changed
    for root in Branch.roots(study):
        for tuned in _network_corners(root):
            _check(root, tuned, None, document)


def _network_corners(branch: Branch) -> list[Changes]:
    return [tuned for tuned in corners(branch) if any(key.startswith("network") for key in tuned)] or [{}]


def parts_to_start(setup: Setup, parent: Setup) -> tuple[str, ...]:
    """Return the parts of a stage's network that its parent cannot supply, if `start_from` can start them."""
    network = skeleton(setup.network, setup.system)
    if type(network).start_from is Network.start_from:
        return ()
    carried = network.fitting_parts(skeleton(parent.network, parent.system).state_dict())
    return tuple(sorted(network.parts() - carried))


def _check(branch: Branch, tuned: Changes, parent: Network | None, document: Document) -> None:
    setup, stage = branch.setup(tuned), branch.stage
    system = setup.system

    def build(system: System) -> Network:
        try:
            network = skeleton(setup.network, system.model_copy(update={"snr_db": 0.0}))
        except Exception as error:
            raise document.error(("network",), f"cannot be built: {explain_error(error)}") from error
        if not isinstance(network, Network):
            raise document.error(("network", "name"), f"{type(network).__name__} must extend hbf.Network")
        return network

    network = build(system)
    if (parameters := sum(tensor.numel() for tensor in network.parameters())) > MAX_PARAMETERS:
        raise document.error(("network",), f"{parameters:,} parameters are over the limit of {MAX_PARAMETERS:,}")
    values = setup.training.batch_size * system.users * system.subcarriers * max(system.antennas, system.measurements)
    if values > MAX_BATCH_VALUES:
        message = f"a batch holds {values:,} channel values, over the limit of {MAX_BATCH_VALUES:,}"
        raise document.error(("training", "batch_size"), message)

    if branch.saved and not stage and (misfits := network.parts() - network.fitting_parts(branch.saved.shapes)):
        at_model = ("models", branch.study.models.index(branch.saved.path))
        message = f"its {', '.join(sorted(misfits))} cannot run with the study's 'system' and 'grid'; use a stage"
        raise document.error(at_model, message)

    if stage and parent and stage.source != SCRATCH:
        at = ("stages", branch.study.stages.index(stage))
        carried = network.fitting_parts(parent.state_dict())
        if not carried:
            raise document.error(at, f"no part of '{stage.source}' fits this network; use 'from: scratch'")
        for part in stage.freeze:
            if part not in network.parts():
                raise document.error((*at, "freeze"), f"no part '{part}'. {suggest(part, sorted(network.parts()))}")
            if part not in carried:
                raise document.error((*at, "freeze"), f"'{part}' changes shape in this stage, so it must be trained")
        if network.parts() <= set(stage.freeze):
            raise document.error((*at, "freeze"), "every part is frozen; to only score, set training.epochs to 0")

    for test in branch.tests():
        tested = build(test.system)
        if misfits := tested.parts() - tested.fitting_parts(network.state_dict()):
            changes = show_settings({key: test.value(key) for key in branch.study.evaluate})
            message = f"the trained {', '.join(sorted(misfits))} cannot run with {changes}; use 'grid' or a stage"
            raise document.error(("evaluate",), message)
    for child in branch.children():
        for point in _network_corners(child):
            _check(with_stage_choices(child, {child.stage_name: point}), tuned, network, document)
