"""What is odd about a study that can still run."""

from collections.abc import Iterator

import torch

from hbf.channels.tensors import Channels
from hbf.seeds import stream
from hbf.settings.channel import parts_of
from hbf.settings.network import NETWORKS, Paper
from hbf.settings.plugins import load_class, origin_of
from hbf.settings.system import System
from pipeline.common.text import show, show_settings
from pipeline.study.checks import explain
from pipeline.study.lineage import Branch, saved_models
from pipeline.study.schema import Study
from pipeline.study.setup import Condition
from pipeline.study.space import corners, lasting_clash, tuned_setup

PROBE_SAMPLES = 2


def study_warnings(study: Study) -> list[str]:
    """Return a sentence for each key that has no effect, value that cannot run, and channel that misses its system."""
    warnings = (warning for member in study.members().values() for warning in _warnings_of(member))
    return list(dict.fromkeys(warnings))


def _warnings_of(study: Study) -> list[str]:
    return [
        *_keys_without_effect(study),
        *_values_that_cannot_run(study),
        *_pruning_on_the_ramp(study),
        *_network_beside_models(study),
        *_models_with_other_code(study),
        *_channels_that_read_the_system(study),
    ]


def _keys_without_effect(study: Study) -> list[str]:
    reasons: dict[str, str] = {}
    effective: set[str] = set()
    for root in Branch.roots(study):
        for branch in root.walk():
            varied = {*branch.axes, *study.space, *study.evaluate}
            for tuned in corners(root):
                unused = branch.unused_keys(tuned)
                reasons |= {key: unused[key] for key in sorted(varied) if key in unused}
                effective |= varied - unused.keys()
                if varied <= effective:
                    break
            if branch.stage and branch.search:
                for point in corners(branch):
                    unused = tuned_setup(branch, {branch.stage_name: point}).keys_without_effect()
                    reasons |= {key: unused[key] for key in branch.search.space if key in unused}
                    effective |= branch.search.space.keys() - unused.keys()
    return [
        f"{key} is varied, but has no effect: {reason}. No finding is drawn from it."
        for key, reason in reasons.items()
        if key not in effective
    ]


def _searched(study: Study, stage: str) -> list[Branch]:
    return [branch for root in Branch.roots(study) for branch in root.walk() if branch.stage_name == stage]


def _values_that_cannot_run(study: Study) -> Iterator[str]:
    for stage, search in study.searches.items():
        branches = _searched(study, stage)
        tried = ((key, value) for key, dimension in search.space.items() for value in dimension.extremes)
        for key, value in tried:
            for branch in branches:
                if error := lasting_clash(branch, key, value):
                    location, message = explain(error)[0]
                    cell = f" with {show_settings(branch.cell)}" if branch.cell else ""
                    cause = f"{'.'.join(map(str, location))}: {message}"
                    yield f"The search will never try {key}={show(value)}{cell}, which cannot run: {cause}"
                    break


def _pruning_on_the_ramp(study: Study) -> Iterator[str]:
    for stage, search in study.searches.items():
        setups = [branch.setup() for branch in _searched(study, stage) if not branch.parent]
        ramp = max((setup.training.ramp_epochs for setup in setups if setup.system.users > 1), default=0)
        if search.pruner == "asha" and search.grace_epochs < ramp:
            yield (
                f"ASHA compares trials after {search.grace_epochs} epochs, when they have yet to learn about "
                f"interference. Its ramp ends with epoch {ramp}, so raise search.grace_epochs to that."
            )


def _network_beside_models(study: Study) -> Iterator[str]:
    if study.models and not study.network.plugin and study.network != Paper():
        yield "'network' has no effect, as saved models bring their own. A stage 'from: scratch' can train another."


def _models_with_other_code(study: Study) -> Iterator[str]:
    if study.network.plugin is None:
        return
    named = origin_of(load_class(study.network.plugin))
    for saved in saved_models(study):
        if saved.network.get("name") in NETWORKS.builtins:
            continue
        if saved.origin is None:
            yield f"The model {saved.name} does not carry its code. Its rates are wrong if that was edited since."
        elif not (named and named.code.runs_like(saved.origin.code)):
            yield (
                f"The model {saved.name} was trained with other code than it runs here. "
                f"To run its own, set network.name to '{saved.own_code}'."
            )


def _channels_that_read_the_system(study: Study) -> Iterator[str]:
    """Find out by drawing: a model that reads more than it is given draws other channels from the whole system."""
    setups = (
        setup for root in Branch.roots(study) for branch in root.walk() for setup in (branch.setup(), *branch.tests())
    )
    missed: dict[str, set[str]] = {}
    plugins = {
        Condition(system=setup.system, channel=part)
        for setup in setups
        for part in parts_of(setup.channel)
        if part.plugin
    }
    for condition in plugins:
        given = condition.for_channels().system
        drawn = _draw(condition, given)
        for key, value in condition.system:
            if drawn is not None and value != getattr(given, key):
                other = _draw(condition, given.model_copy(update={key: value}))
                if other is None or not torch.equal(drawn, other):
                    missed.setdefault(condition.channel.model, set()).add(key)
    for model, keys in sorted(missed.items()):
        yield (
            f"The channel model {model.rpartition(':')[2]} reads system.{' and system.'.join(sorted(keys))}, but is "
            f"given the default. To give it the study's, put 'system_keys = {tuple(sorted(keys))}' in its Settings."
        )


def _draw(condition: Condition, system: System) -> torch.Tensor | None:
    try:
        channels: Channels = condition.channel.build(system).draw(PROBE_SAMPLES, stream("probe"))
        return channels.dense()
    except Exception:  # the job that draws them reports it
        return None
