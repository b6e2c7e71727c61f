"""What is imperfect about the hardware and the link."""

from typing import Annotated

from pydantic import Field

from hbf.settings.base import Settings
from hbf.settings.mix import Mix, largest, mixable
from hbf.settings.system import System

MAX_ARRAY_SEED = 9999
"""A mix of seeds keeps each array's errors in memory."""


class Impairments(Settings):
    """Each key takes a number or a per-sample mix. The defaults are the paper's ideal link."""

    array_phase_deg: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=180)])] = 0.0
    """Standard deviation of each antenna's fixed phase error."""
    array_gain_db: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=20)])] = 0.0
    """Standard deviation of each antenna's fixed gain error."""
    array_seed: Annotated[int | Mix[int], *mixable(Annotated[int, Field(ge=0, le=MAX_ARRAY_SEED)])] = 0
    """Chooses the array, that is, the draw of those errors. The study's seed does not."""
    feedback_error: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=0.5)])] = 0.0
    """The probability that a feedback bit is flipped."""
    jitter_deg: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=45)])] = 0.0
    """Standard deviation of the platform's yaw, pitch and roll between pilots and data."""
    aging: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=100)])] = 0.0
    """The largest Doppler shift times the time between pilots and data, f_D t."""

    @property
    def has_array_errors(self) -> bool:
        """Whether any antenna is imperfect."""
        return largest(self.array_phase_deg) > 0 or largest(self.array_gain_db) > 0

    @property
    def moves_paths(self) -> bool:
        """Whether the data meet other channels than the pilots did."""
        return largest(self.jitter_deg) > 0 or largest(self.aging) > 0

    @property
    def is_ideal(self) -> bool:
        """Whether nothing is impaired."""
        return not (self.has_array_errors or self.moves_paths or largest(self.feedback_error) > 0)

    def unused_keys(self, system: System) -> dict[str, str]:
        unused = {}
        if not self.has_array_errors:
            unused["array_seed"] = "the array has no errors"
        if system.duplex == "tdd":
            unused["feedback_error"] = "TDD has no feedback"
        return unused
