"""What is odd about a study that can still run."""

from collections.abc import Iterator, Mapping

from hbf.settings.network import NETWORKS, Paper
from hbf.settings.plugins import load_class, origin_of
from pipeline.common.text import show, show_settings
from pipeline.study.channel_checks import channel_warnings
from pipeline.study.checks import explain
from pipeline.study.lineage import Branch, saved_models
from pipeline.study.metric_checks import metric_warnings
from pipeline.study.schema import Study
from pipeline.study.space import corners, is_trained, lasting_clash, tuned_setup


def study_warnings(study: Study, places: Mapping[str, str] | None = None) -> list[str]:
    """Return a sentence for each key that has no effect, value that cannot run, and channel that misses its system.

    `places` has the `file:line: ` of each varied key.
    """
    warnings = [warning for member in study.members().values() for warning in _warnings_of(member, places or {})]
    if study.checks and not any(map(is_trained, Branch.all_of(study))):
        warnings.append("'checks' has no effect, as the study trains nothing.")
    return list(dict.fromkeys(warnings))


def _warnings_of(study: Study, places: Mapping[str, str]) -> list[str]:
    return [
        *_keys_without_effect(study, places),
        *_values_that_cannot_run(study, places),
        *_pruning_on_the_ramp(study),
        *(places.get("network", "") + warning for warning in _network_beside_models(study)),
        *_models_with_other_code(study),
        *channel_warnings(study),
        *metric_warnings(study),
    ]


def _keys_without_effect(study: Study, places: Mapping[str, str]) -> list[str]:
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
        f"{places.get(key, '')}{key} is varied, but has no effect: {reason}. No finding is drawn from it."
        for key, reason in reasons.items()
        if key not in effective
    ]


def _searched(study: Study, stage: str) -> list[Branch]:
    return [branch for branch in Branch.all_of(study) if branch.stage_name == stage]


def _values_that_cannot_run(study: Study, places: Mapping[str, str]) -> Iterator[str]:
    for stage, search in study.searches.items():
        branches = _searched(study, stage)
        tried = ((key, value) for key, dimension in search.space.items() for value in dimension.extremes)
        for key, value in tried:
            never = f"{places.get(key, '')}The search will never try {key}={show(value)}"
            if not search.space[key].holds(value):
                yield f"{never}, which is no whole number of steps from min."
            for branch in branches:
                if error := lasting_clash(branch, key, value):
                    location, message = explain(error)[0]
                    cell = f" with {show_settings(branch.cell)}" if branch.cell else ""
                    cause = f"{'.'.join(map(str, location))}: {message}"
                    yield f"{never}{cell}, which cannot run: {cause}"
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
