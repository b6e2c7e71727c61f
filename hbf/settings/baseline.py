"""Settings of the baselines."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from hbf.errors import InputError
from hbf.settings import nr
from hbf.settings.base import Component, Family, error_at
from hbf.settings.channel import ChannelSettings
from hbf.settings.plugins import name_in
from hbf.settings.system import System

AnalogStage = Literal["ss", "ts", "mo", "pca", "ascent", "digital"]
DigitalStage = Literal["ls", "zf", "rzf", "wmmse"]

MAX_SEARCHED_BITS = 3
"""The finest B_phase whose grid `ascent` searches. Finer ones gain too little."""
MAX_DICTIONARY = 2**26
"""Entries of the steering dictionary: directions x antennas."""


class BaselineSettings(Component):
    """The nested `Settings` of a baseline extends this class."""

    name: str
    """This is `classical`, `best`, or a plug-in as `file.py:Class`."""
    label: str | None = Field(None, min_length=1, max_length=100)
    """Results call it by this name. Null makes one from the settings."""

    def describe(self) -> str:
        """Return the name used when there is no `label`."""
        return self._with_options(name_in(self.name), shown=set())

    def _with_options(self, name: str, shown: set[str]) -> str:
        options = self.model_dump(mode="json", exclude_defaults=True, exclude={"name", "label", *shown})
        return f"{name} ({', '.join(f'{key}={value}' for key, value in options.items())})" if options else name

    def applies(self, system: System) -> bool:
        """Return whether the baseline has a meaning in `system`. Where it has none, a study skips it."""
        return True

    def essential(self, system: System) -> System:
        """Return `system` with defaults for the keys that it ignores, so that test conditions can share one test."""
        return system

    def on_channel(self, channel: ChannelSettings) -> Self:
        """Return the settings to use on the `channel` of a test. By default they are these."""
        return self


class Classical(BaselineSettings):
    """A CSI source, a feedback scheme and a precoder in a chain."""

    implementation: ClassVar[str] = "hbf.baselines.chain:Chain"
    name: Literal["classical"] = "classical"
    csi: Literal["perfect", "sw-omp", "delay-angle"] = "perfect"
    feedback: Literal["perfect", "lloyd-max", "relative", "nr-type1", "nr-etype2"] = "perfect"
    precoder: AnalogStage = "pca"
    digital: DigitalStage = "rzf"
    """The digital stage that follows the analog one."""
    pilots: Literal["random", "designed", "rounded"] = "random"
    """`designed` pilots are designed on the grid of B_phase. `rounded` ones are designed for ideal phases."""
    pilot_seed: int = Field(0, ge=0, lt=2**63)
    """Chooses the draw of random pilots, from which designed ones start. The study's seed does not."""
    grid: int | None = Field(None, ge=2, le=512)
    """Directions along each axis of the estimator's dictionary. Null is 8 for each element."""
    normalize_atoms: bool = True
    """Whether SW-OMP divides each correlation by the norm of its atom."""
    max_paths: int = Field(8, ge=1, le=64)
    """The most paths that an estimator looks for."""
    prior: Literal["auto", "paper", "channel"] = "auto"
    """The directions that designed pilots and the dictionary serve: the paper's law, or those of the validation
    channels. In a study `auto` is `channel` on a sector, `cdl`, `aerial` and `mixture`. Elsewhere it is `paper`."""
    calibrate_array: bool = False
    """Whether to learn each antenna's gain and phase error from the validation channels, and allow for it."""
    combination: int | None = Field(None, ge=1, le=len(nr.COMBINATIONS))
    """The paramCombination of `nr-etype2`. Null chooses it on validation data."""
    subbands: int | None = Field(None, ge=1, le=nr.MAX_SUBBANDS)
    """N3, the precoders that `nr-etype2` reports across the band. Null chooses it on validation data."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.precoder == "ascent" and self.digital != "rzf":
            raise error_at(("digital",), "'ascent' optimises its own digital stage; leave this key out")
        if self.precoder == "digital" and self.digital == "ls":
            raise error_at(("digital",), "'ls' fits the fully digital precoder, so it needs a hybrid one")
        for key in ("pilots", "pilot_seed", "prior"):
            if self.csi == "perfect" and getattr(self, key) != Classical.model_fields[key].default:
                raise error_at((key,), "perfect CSI uses no pilots; leave this key out")
        if self.csi != "sw-omp" and not self.normalize_atoms:
            raise error_at(("normalize_atoms",), "this key is for 'csi: sw-omp' only")
        for key in ("combination", "subbands"):
            if self.feedback != "nr-etype2" and getattr(self, key) is not None:
                raise error_at((key,), "this key is for 'feedback: nr-etype2' only")
        if self.subbands and not nr.is_subband_count(self.subbands):
            raise error_at(("subbands",), f"above {nr.MAX_FREE_SUBBANDS} it must be even")
        return self

    @property
    def is_fitted(self) -> bool:
        """Whether the chain needs validation channels."""
        return self.feedback != "perfect" or self.prior == "channel" or self.calibrate_array

    def describe(self) -> str:
        links = [self.csi, self.precoder] if self.feedback == "perfect" else [self.csi, self.feedback, self.precoder]
        return self._with_options("+".join(links), shown={"csi", "feedback", "precoder"})

    def applies(self, system: System) -> bool:
        return self._obstacle(system) is None

    def _obstacle(self, system: System) -> str | None:
        """Return why its feedback cannot work in `system`."""
        if system.duplex == "tdd" and self.feedback != "perfect":
            return f"TDD has no feedback link, so 'feedback: {self.feedback}' needs 'duplex: fdd'"
        needed = 0
        if self.feedback == "nr-type1":
            needed = sum(nr.type1_widths(system.array))
        if self.feedback == "nr-etype2":
            layouts = nr.layouts(system.array, system.subcarriers, self.combination, self.subbands)
            if not layouts:
                sizes = f"{system.antennas} antennas and {system.subcarriers} subcarriers"
                return f"{sizes} are too few for this 'combination' and 'subbands' of 'nr-etype2'"
            needed = min(layout.within(0).bits for layout in layouts)
        if needed > system.feedback_bits:
            return f"'{self.feedback}' needs at least {needed} feedback bits here, not {system.feedback_bits}"
        return None

    def etype2_layouts(self, system: System) -> list[nr.Layout]:
        """Return the reports that `nr-etype2` may send, each with as many coefficients as B holds."""
        largest = nr.layouts(system.array, system.subcarriers, self.combination, self.subbands)
        trimmed = [layout.within(system.feedback_bits) for layout in largest]
        return [layout for layout in trimmed if layout.bits <= system.feedback_bits]

    def essential(self, system: System) -> System:
        unused = []
        if self.feedback == "perfect":
            unused.append("feedback_bits")
        if self.csi == "perfect":
            unused.append("pilots")
        shared = {key: System.model_fields[key].default for key in unused}
        if self.feedback == "nr-type1":
            shared["feedback_bits"] = sum(nr.type1_widths(system.array))
        return system.model_copy(update=shared)

    def on_channel(self, channel: ChannelSettings) -> Self:
        if self.prior == "auto" and self.csi != "perfect" and channel.guides_estimators():
            return self.model_copy(update={"prior": "channel"})
        return self

    def check(self, system: System) -> None:
        if obstacle := self._obstacle(system):
            raise InputError(obstacle)
        if (self.grid or 0) ** 2 * system.antennas > MAX_DICTIONARY:
            raise InputError(f"grid^2 x antennas is over the limit of {MAX_DICTIONARY:,}")


class Best(BaselineSettings):
    """The strongest classical chain of each test condition, chosen on its validation channels."""

    implementation: ClassVar[str] = "hbf.baselines.best:BestChain"
    chosen_keys: ClassVar[tuple[str, ...]] = (
        *("csi", "pilots", "prior", "max_paths", "calibrate_array"),
        *("feedback", "precoder", "digital", "loading"),
    )
    """Its choices start with these: keys of a `Classical` chain, and the loading."""
    name: Literal["best"] = "best"

    def describe(self) -> str:
        return "best classical chain"

    def essential(self, system: System) -> System:
        return Classical(csi="delay-angle").essential(system) if system.duplex == "tdd" else system


BASELINES = Family(BaselineSettings, Classical, Best)
