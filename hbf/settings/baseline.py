"""Settings of the baselines."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from hbf.errors import InputError
from hbf.settings.base import Component, Family, error_at
from hbf.settings.system import System

DigitalStage = Literal["ls", "zf", "rzf", "wmmse"]

MAX_DICTIONARY = 2**26
"""Entries of the steering dictionary: directions x antennas."""


class BaselineSettings(Component):
    """Base of every baseline's settings."""

    name: str
    label: str | None = Field(None, min_length=1, max_length=100)
    """Its name in results. Null makes one from the settings."""

    def describe(self) -> str:
        """Return the name used when there is no `label`."""
        return self._with_options(self.name.rpartition(":")[2], shown=set())

    def _with_options(self, name: str, shown: set[str]) -> str:
        options = self.model_dump(mode="json", exclude_defaults=True, exclude={"name", "label", *shown})
        return f"{name} ({', '.join(f'{key}={value}' for key, value in options.items())})" if options else name

    def applies(self, system: System) -> bool:
        """Return whether the baseline has a meaning in `system`. Where it has none, a study skips it."""
        return True

    def essential(self, system: System) -> System:
        """Return `system` with the settings that cannot change the result at their defaults, to share results."""
        return system


class Classical(BaselineSettings):
    """A CSI source, a feedback scheme and a precoder in a chain."""

    implementation: ClassVar[str] = "hbf.baselines.chain:Chain"
    name: Literal["classical"] = "classical"
    csi: Literal["perfect", "sw-omp", "delay-angle"] = "perfect"
    feedback: Literal["perfect", "lloyd-max", "relative"] = "perfect"
    precoder: Literal["ss", "ts", "mo", "pca", "ascent", "digital"] = "pca"
    digital: DigitalStage = "rzf"
    """The digital stage that follows the analog one."""
    pilots: Literal["random", "designed"] = "random"
    pilot_seed: int = Field(0, ge=0, lt=2**63)
    """Chooses the draw of random pilots, from which designed ones start. The study's seed does not."""
    grid: int | None = Field(None, ge=2, le=512)
    """Directions along each axis of the estimator's dictionary. Null is 8 for each element."""
    normalize_atoms: bool = True
    """Whether SW-OMP divides each correlation by the norm of its atom."""
    max_paths: int = Field(8, ge=1, le=64)
    """The most paths that an estimator looks for."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.precoder == "ascent" and self.digital != "rzf":
            raise error_at(("digital",), "'ascent' optimises its own digital stage; leave this key out")
        if self.precoder == "digital" and self.digital == "ls":
            raise error_at(("digital",), "'ls' fits the fully digital precoder, so it needs a hybrid one")
        if self.csi == "perfect" and self.pilots != "random":
            raise error_at(("pilots",), "perfect CSI uses no pilots; leave this key out")
        if self.csi == "perfect" and self.pilot_seed != 0:
            raise error_at(("pilot_seed",), "perfect CSI uses no pilots; leave this key out")
        if self.csi != "sw-omp" and not self.normalize_atoms:
            raise error_at(("normalize_atoms",), "this key is for 'csi: sw-omp' only")
        return self

    def describe(self) -> str:
        links = [self.csi, self.precoder] if self.feedback == "perfect" else [self.csi, self.feedback, self.precoder]
        return self._with_options("+".join(links), shown={"csi", "feedback", "precoder"})

    def applies(self, system: System) -> bool:
        return system.duplex == "fdd" or self.feedback == "perfect"

    def essential(self, system: System) -> System:
        unused = []
        if self.feedback == "perfect":
            unused.append("feedback_bits")
        if self.csi == "perfect":
            unused.append("pilots")
        return system.model_copy(update={key: System.model_fields[key].default for key in unused})

    def check(self, system: System) -> None:
        if not self.applies(system):
            raise InputError(f"TDD has no feedback link, so 'feedback: {self.feedback}' needs 'duplex: fdd'")
        if (self.grid or 0) ** 2 * system.antennas > MAX_DICTIONARY:
            raise InputError(f"grid^2 x antennas is over the limit of {MAX_DICTIONARY:,}")


BASELINES = Family(BaselineSettings, Classical)
