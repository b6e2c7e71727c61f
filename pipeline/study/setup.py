"""The settings of one training or one test, and changing them by dotted key."""

import copy
import functools
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from hbf.errors import InputError, suggest
from hbf.settings.base import Family, Settings, error_at
from hbf.settings.channel import PARTS, ChannelSettings, Mixture, Sparse, parts_of
from hbf.settings.impairments import Impairments
from hbf.settings.network import NETWORKS, NetworkSettings, Paper
from hbf.settings.system import System
from hbf.settings.training import Training
from pipeline.storage.catalog import read_catalog
from pipeline.storage.manifest import Aside
from pipeline.storage.store import Store

Changes = dict[str, Any]
"""Values by dotted key, such as `{"system.snr_db": 0}`."""

Samples = Annotated[int, Field(ge=2, le=100_000_000)]


class File(ChannelSettings):
    """Channels made by `hbf import`."""

    implementation: ClassVar[str] = "pipeline.data.imported:ImportedModel"
    model: Literal["file"] = "file"
    path: str
    """The folder that `hbf import` wrote, relative to the study file, or an s3:// URI."""

    def check(self, system: System) -> None:
        read_catalog(Store.at(self.path)).check(system)


_PARTS = Family(ChannelSettings, *PARTS.builtins.values(), File)


class StudyMixture(Mixture):
    """Each sample comes from one of several models or imported sites."""

    of: tuple[Annotated[ChannelSettings, *_PARTS.annotations()], ...]
    """Channel sections."""


def imports_of(channel: ChannelSettings) -> list[File]:
    """Return the imported channels that `channel` is, or is a mixture of."""
    return [part for part in parts_of(channel) if isinstance(part, File)]


FAMILIES = {"channel": Family(ChannelSettings, *_PARTS.builtins.values(), StudyMixture), "network": NETWORKS}
AnyChannel = Annotated[ChannelSettings, *FAMILIES["channel"].annotations()]
AnyNetwork = Annotated[NetworkSettings, *FAMILIES["network"].annotations()]


class Data(Settings):
    """How many samples each split has."""

    train: Samples = 204_800
    validation: Samples = 20_480
    test: Samples = 20_480
    calibration: int = Field(8192, ge=2, le=65_536)
    """Samples of the validation sequence on which a baseline fits its quantizers and chooses its bits."""
    fresh: bool = False
    """Draw new training channels in each epoch instead of reading shards."""


TEST_SIZES = {"test", "calibration"}


class Condition(Settings):
    """Where a method is scored."""

    system: System = System()
    channel: AnyChannel = Sparse()
    impairments: Impairments = Impairments()

    def for_channels(self) -> "Condition":
        """Return a copy with only what the channels depend on, so that other conditions share them."""
        keys = ("array", "subcarriers", "users", *(key for part in parts_of(self.channel) for key in part.system_keys))
        return Condition(system=System(**{key: getattr(self.system, key) for key in keys}), channel=self.channel)


class Setup(Condition):
    """Everything that one training needs."""

    data: Data = Data()
    network: AnyNetwork = Paper()
    training: Training = Training()

    @property
    def condition(self) -> Condition:
        """Its system, channel and impairments."""
        return Condition(system=self.system, channel=self.channel, impairments=self.impairments)

    def changed(self, changes: Mapping[str, Any]) -> "Setup":
        """Return a validated copy. A key is a section, `section.key`, or goes on into a mix: `.weights.0`.

        A new `channel.model` or `network.name` keeps only the keys that it shares with the old one.
        """
        sections = {name: getattr(self, name) for name in Setup.model_fields}
        edited: dict[str, Any] = {}
        for key in in_order(changes):
            name, _, field = key.partition(".")
            if name not in sections:
                raise error_at((name,), f"unknown section. {suggest(name, sections)}")
            if not field:
                if not isinstance(changes[key], Mapping):
                    raise error_at((name,), "a whole section takes a mapping")
                edited[name] = dict(changes[key])
                continue
            section = edited.setdefault(name, self.written(name))
            section[field.partition(".")[0]] = _with_value(section, key, changes[key])
            if name in FAMILIES and field == FAMILIES[name].base.tag:
                edited[name] = _carry_over(FAMILIES[name], section, sections[name], name)
        return Setup.model_validate(sections | edited).checked()

    def written(self, section: str) -> dict[str, Any]:
        """Return a section as JSON data. What a recipe supplied is left out, so that another recipe can."""
        return getattr(self, section).model_dump(mode="json", exclude_unset=section == "training")

    def keys_without_effect(self) -> dict[str, str]:
        """Return the dotted keys that cannot change a result here, each with the reason."""
        return {
            f"{section}.{key}": reason
            for section in Setup.model_fields
            for key, reason in getattr(self, section).unused_keys(self.system).items()
        }

    def for_training(self) -> "Setup":
        """Return a copy without the label and the sizes that only tests use, so editing them retrains nothing."""
        data = Data(**self.data.model_dump(exclude=TEST_SIZES))
        return self.model_copy(update={"data": data, "network": self.network.model_copy(update={"label": None})})

    def trained_with(self, learning_rate: float, aside: Aside | None) -> "Setup":
        """Return a copy with that learning rate. With a purpose `aside`, it has a quarter of the training."""
        training = self.training.at_rate(learning_rate, is_held=aside == "learning rate")
        samples = self.data.train
        if aside:
            training, samples = training.shortened(samples)
        return self.model_copy(update={"training": training, "data": self.data.model_copy(update={"train": samples})})

    def with_batches(self, trained: bool = True) -> Self:
        """Return self, or raise if it is `trained` and its training channels fill no batch."""
        if trained and self.training.epochs and self.training.batch_size > self.data.train:
            message = f"a batch of {self.training.batch_size} is more than the {self.data.train} samples of data.train"
            raise error_at(("training", "batch_size"), message)
        return self

    def checked(self) -> Self:
        """Return self, or raise if the sections do not fit each other."""
        for name in FAMILIES:
            try:
                getattr(self, name).check(self.system)
            except InputError as error:
                raise error_at((name,), str(error)) from error
        if self.impairments.moves_paths:
            for imported in imports_of(self.channel):
                if read_catalog(Store.at(imported.path)).array:
                    message = f"'jitter_deg' and 'aging' move each path, but {imported.path} holds dense channels"
                    raise error_at(("impairments",), message)
        return self

    def value(self, key: str) -> Any:
        """Return the validated value of a dotted key as plain data, or None if this setup has no such key."""
        name, _, field = key.partition(".")
        settings = getattr(self, name)
        if field:
            values = dict(settings) | settings.model_dump(mode="json")  # a dump leaves out some defaults
            return functools.reduce(_inner, field.split("."), values)
        tag = {settings.tag: getattr(settings, settings.tag)} if name in FAMILIES else {}
        return tag | settings.model_dump(mode="json", exclude_defaults=True)


def in_order(changes: Mapping[str, Any]) -> list[str]:
    """Return the keys as they are applied: whole sections first, then tags, so that their own order does not matter."""
    return sorted(changes, key=lambda key: (key.count("."), key not in ("channel.model", "network.name")))


def _inner(holder: Any, part: str) -> Any:
    """Return an item of a mapping or a list, or None if there is none."""
    if isinstance(holder, list):
        return holder[int(part)] if part.isdecimal() and int(part) < len(holder) else None
    return holder.get(part) if isinstance(holder, dict) else None


def _with_value(section: dict[str, Any], key: str, value: Any) -> Any:
    """Return the new value of a section's own key, when `key` names that or something within it."""
    name, *parts = key.split(".")
    if len(parts) == 1:
        return value
    edited = copy.deepcopy(section)
    holder = functools.reduce(_inner, parts[:-1], edited)
    if _inner(holder, parts[-1]) is None:
        raise error_at((name, *parts), "there is no such value to change. A weight needs a mix that lists 'weights'.")
    holder[int(parts[-1]) if isinstance(holder, list) else parts[-1]] = value
    return edited[parts[0]]


def _carry_over(family: Family, section: dict[str, Any], old: Settings, name: str) -> dict[str, Any]:
    """Keep the tag, and the keys that were changed from their defaults and that the new variant knows."""
    try:
        known = family.variant(section).key_names()
    except InputError as error:
        raise error_at((name, family.base.tag), str(error)) from error
    chosen = {*old.model_dump(exclude_defaults=True), family.base.tag}
    return {key: value for key, value in section.items() if key in known and key in chosen}
