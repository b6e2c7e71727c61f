"""Keys that change when, and only when, a result could.

A key hashes settings, the source of plug-ins, the content of imported channels and the versions of the numerics. Two
things are left out so that keys last from release to release: a setting that came after the first release while it is
at its default, and a component of the numerics while it is at version 1.
"""

import functools
import inspect
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from hbf.settings.base import Settings
from pipeline.common.text import digest
from pipeline.storage.catalog import read_catalog
from pipeline.storage.store import Store
from pipeline.study import numerics
from pipeline.study.plugin_imports import plugin_digest
from pipeline.study.references import references

KEY_FORMAT = 2

_FIRST_RELEASE = {
    "BaselineSettings": "name label",
    "ChannelSettings": "model",
    "Classical": "csi feedback precoder digital pilots grid normalize_atoms max_paths",
    "Cluster": "clusters",
    "Condition": "system channel",
    "Data": "train validation test calibration fresh",
    "Dimension": "values min max log step",
    "File": "path",
    "Mix": "min max values weights",
    "Multipath": "max_delay",
    "NetworkSettings": "name width",
    "OneRing": "rays angle_spread_deg delay_spread",
    "Paper": "c1 c2 user1 user2 user3 joint1 joint2 joint3",
    "Ranking": "search conditions objective rungs",
    "ScoreJob": "kind condition samples model network baseline calibration",
    "Search": "space trials objective sampler pruner grace_epochs reduction deterministic",
    "Setup": "data network training",
    "ShardJob": "kind condition split start stop",
    "Sparse": "paths",
    "Structured": "hidden taps paths background caution code tilt",
    "System": "duplex array subcarriers users pilots feedback_bits snr_db phase_bits",
    "TanhQuantizer": "hidden maps beams sharpness",
    "TrainJob": "kind setup repeat parent freeze ranking",
    "Training": "epochs batch_size learning_rate schedule decay decay_at patience precision compile",
    "TwoPhase": "hidden",
    "TwoPhaseSensing": "second_phase digital",
}
"""The settings that are in a key even at their defaults, by the class that declares them. Never add to it."""


class Identity(NamedTuple):
    """All that a key hashes."""

    data: Any
    versions: dict[str, int]
    """Of the components that are past their first."""

    @classmethod
    def of(cls, value: Any, components: Collection[str] = ()) -> "Identity":
        """Take settings, or lists and mappings of them.

        `components` names numerics that the result depends on besides those that the settings choose.
        """
        data = key_data(value)
        for holder, index, kind in references(data):
            name = holder[index]
            holder[index] = plugin_digest(name) if kind == "code" else read_catalog(Store.at(name)).digest
        used = {*components, *components_in(value)}
        return cls(data, {name: version for name, version in numerics.VERSIONS.items() if name in used})

    @property
    def key(self) -> str:
        """Its hash."""
        return digest([KEY_FORMAT, self.data, self.versions] if self.versions else [KEY_FORMAT, self.data])

    def with_values(self, kind: type[Settings], values: Mapping[str, str | int | None]) -> "Identity":
        """Return that of the same settings, of class `kind`, with other `values`. None of them may name a file."""
        at_default = {name for name, default in _later_defaults(kind).items() if values.get(name, ...) == default}
        data = {name: value for name, value in (self.data | values).items() if name not in at_default}
        return Identity(data, self.versions)


def identify(value: Any, components: Collection[str] = ()) -> str:
    """Return the key of `Identity.of` these."""
    return Identity.of(value, components).key


def components_in(value: Any) -> Iterator[str]:
    """Yield the components of the numerics that the settings in `value` choose."""
    if isinstance(value, Settings):
        yield from numerics.components(value)
        value = [field for _, field in value]
    if isinstance(value, list | tuple):
        for item in value:
            yield from components_in(item)


def key_data(value: Any) -> Any:
    """Return `value` as new JSON data, without the later settings that are at their defaults."""
    if isinstance(value, Settings):
        data = value.model_dump(mode="json")
        _drop_later_defaults(value, data)
        return data
    if isinstance(value, dict):
        return {key: key_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [key_data(item) for item in value]
    return value


def _drop_later_defaults(value: Any, data: Any) -> None:
    """Remove them from `data`, which is `value` as JSON."""
    if isinstance(value, Settings) and isinstance(data, dict):
        for name, default in _later_defaults(type(value)).items():
            if getattr(value, name) == default:
                data.pop(name, None)
        value = dict(value)
    if isinstance(value, dict) and isinstance(data, dict):
        for name in value.keys() & data.keys():
            _drop_later_defaults(value[name], data[name])
    elif isinstance(value, list | tuple) and isinstance(data, list):
        for item, item_data in zip(value, data, strict=False):
            _drop_later_defaults(item, item_data)


@functools.cache
def _later_defaults(kind: type[Settings]) -> dict[str, Any]:
    """Return the default of each setting that came after the first release. A plug-in's own always count."""
    always = set()
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] in ("hbf", "pipeline"):
            always.update(_FIRST_RELEASE.get(base.__name__, "").split())
        else:
            always.update(inspect.get_annotations(base))
    return {
        name: field.get_default(call_default_factory=True)
        for name, field in kind.model_fields.items()
        if name not in always and not field.is_required()
    }
