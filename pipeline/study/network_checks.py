"""Checks that need the networks."""

import contextlib
import io

from hbf.errors import suggest
from hbf.networks.base import Network, part_of
from hbf.networks.reloading import lost_in_reloading
from hbf.seeds import seeded, stream
from hbf.settings.channel import Sparse
from hbf.settings.network import NetworkSettings
from hbf.settings.plugins import explain_error
from hbf.settings.process import kept_switches
from hbf.settings.system import System
from pipeline.common.text import show_settings
from pipeline.study.channel_checks import check_channels
from pipeline.study.document import Document
from pipeline.study.lineage import Branch
from pipeline.study.schema import SCRATCH, Study
from pipeline.study.setup import Changes, Setup
from pipeline.study.skeleton import skeleton
from pipeline.study.space import corners, with_stage_choices

MAX_PARAMETERS = 500_000_000
MAX_BATCH_VALUES = 2**30
"""Of batch x K x N_c x max(M, U), the complex values in a batch's largest signal."""
MOST_TRIED_PARAMETERS = 20_000_000
"""A larger plug-in is not built when a study is read. Its training still checks it."""
START_SAMPLES = 64


def check_networks(study: Study, document: Document) -> None:
    """Raise InputError if a network is too large, a stage cannot use its parent, or a test cannot use its model.

    Also raise if a plug-in would be tested as another model than was trained, or on its training channels.
    """
    if not (study.repeats or study.models):
        return
    skeleton.cache_clear()  # a plug-in's file may have changed
    plugins: dict[object, Setup] = {}
    for root in Branch.roots(study):
        for tuned in _network_corners(root):
            for setup in _check(root, tuned, None, document):
                if setup.network.plugin:
                    plugins.setdefault(_kind_of(setup), setup)
    check_channels(study, document)
    for setup in plugins.values():
        if problem := _lost_when_new(setup.network, setup.system):
            raise document.error(("network",), problem)


def _kind_of(setup: Setup) -> tuple[object, ...]:
    """Return what may choose a network's code: the duplex mode, and its settings that are no numbers."""
    return setup.system.duplex, *(repr(value) for _, value in setup.network if type(value) not in (int, float))


def _lost_when_new(settings: NetworkSettings, system: System) -> str | None:
    """Return what a new plug-in loses in saving and loading. Its job reports any error, and keeps what it prints."""
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()), seeded(0), kept_switches():
        if sum(tensor.numel() for tensor in skeleton(settings, system).parameters()) > MOST_TRIED_PARAMETERS:
            return None
        network = settings.build(system)
        if not type(network).start_from.__module__.startswith("hbf."):
            with contextlib.suppress(Exception):
                network.start_from(Sparse().build(system).draw(START_SAMPLES, stream("start")))
        return lost_in_reloading(network)
    return None


def _network_corners(branch: Branch) -> list[Changes]:
    return [tuned for tuned in corners(branch) if any(key.startswith("network") for key in tuned)] or [{}]


def parts_to_start(setup: Setup, parent: Setup) -> tuple[str, ...]:
    """Return the parts of a stage's network that its parent cannot supply, if `start_from` can start them."""
    network = skeleton(setup.network, setup.system)
    if type(network).start_from is Network.start_from:
        return ()
    carried = network.fitting_parts(skeleton(parent.network, parent.system).state_dict())
    return tuple(sorted(network.parts() - carried))


def _check(branch: Branch, tuned: Changes, parent: Network | None, document: Document) -> list[Setup]:
    """Check a branch and all after it, and return their setups."""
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
        learning = {part_of(name) for name, _ in network.named_parameters()} if setup.training.epochs else set()
        if (learning or network.parts()) <= set(stage.freeze):
            raise document.error((*at, "freeze"), "every part is frozen; to only score, set training.epochs to 0")

    for test in branch.tests:
        tested = build(test.system)
        if misfits := tested.parts() - tested.fitting_parts(network.state_dict()):
            changes = show_settings({key: test.value(key) for key in branch.study.evaluate})
            message = f"the trained {', '.join(sorted(misfits))} cannot run with {changes}; use 'grid' or a stage"
            raise document.error(("evaluate",), message)
    setups = [setup]
    for child in branch.children:
        for point in _network_corners(child):
            setups += _check(with_stage_choices(child, {child.stage_name: point}), tuned, network, document)
    return setups
