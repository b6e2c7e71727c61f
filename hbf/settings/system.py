"""The radio system."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hbf.settings.base import Settings, error_at
from hbf.settings.mix import Mix, mixable

MAX_ANTENNAS = 1024
USUAL_GAINS = (0.01, 100)
"""A mean |h|^2 outside them shifts the SNR by more than 20 dB."""

Side = Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]
SnrDb = Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=-50, le=60, allow_inf_nan=False)])]


class System(Settings):
    """A system is a base station with a planar array behind a few RF chains, and its single-antenna users."""

    duplex: Literal["fdd", "tdd"] = "fdd"
    """In FDD the users feed back bits. In TDD the station measures the channels itself."""
    array: tuple[Side, Side] = (8, 8)
    """The array has N_y by N_z elements, half a wavelength apart."""
    subcarriers: int = Field(32, ge=1, le=4096)
    """The band has N_c subcarriers."""
    users: int = Field(2, ge=1, le=64)
    """The station serves K users."""
    pilots: int = Field(8, ge=1, le=1024)
    """The pilots last Q OFDM symbols."""
    feedback_bits: int = Field(30, ge=1, le=4096)
    """Each user feeds back B bits. TDD has no feedback."""
    snr_db: SnrDb = 10.0
    """This is 10 log10(P_t / (N_c sigma^2)). A mix draws it for each sample."""
    phase_bits: int | None = Field(None, ge=1, le=16)
    """The phase shifters have B_phase bits. Null is ideal."""
    rf_chains: int | None = Field(None, ge=1, le=MAX_ANTENNAS, exclude_if=lambda chains: chains is None)
    """The station has R RF chains, from K to M. Null is one for each user."""
    connection: Literal["full", "subarray"] = Field("full", exclude_if=lambda connection: connection == "full")
    """With `full` every chain reaches every antenna. With `subarray` each has M / R consecutive antennas to itself."""

    @property
    def antennas(self) -> int:
        """The array has M = N_y N_z antennas."""
        return self.array[0] * self.array[1]

    @property
    def chains(self) -> int:
        """The station has R RF chains: `rf_chains`, or else K."""
        return self.rf_chains or self.users

    @property
    def phase_shifters(self) -> int:
        """The station has M R phase shifters, or M with sub-arrays."""
        return self.antennas * (self.chains if self.connection == "full" else 1)

    @property
    def measurements(self) -> int:
        """One user gives U pilot observations on one subcarrier: Q in FDD and Q R in TDD."""
        return self.pilots * (self.chains if self.duplex == "tdd" else 1)

    def unused_keys(self, system: "System") -> dict[str, str]:
        return {"feedback_bits": "TDD has no feedback"} if self.duplex == "tdd" else {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.antennas > MAX_ANTENNAS:
            raise error_at(("array",), f"{self.antennas} antennas are over the limit of {MAX_ANTENNAS}")
        if self.users > self.antennas:
            raise error_at(("users",), f"{self.users} users need as many antennas; the array has {self.antennas}")
        if not self.users <= self.chains <= self.antennas:
            limits = f"from {self.users}, one for each user, to {self.antennas}, one for each antenna"
            raise error_at(("rf_chains",), f"the chains must number {limits}, not {self.chains}")
        return self


def gain_warnings(gain: float) -> list[str]:
    """Return a warning if channels with this mean |h|^2 are far from the SNR that a system states."""
    if USUAL_GAINS[0] < gain < USUAL_GAINS[1]:
        return []
    effect = "every rate will be near 0" if gain < 1 else "the SNR is far above the stated one"
    return [
        f"the mean |h|^2 is {gain:.3g}, but models are trained near 1, so {effect}. "
        "Scale the channels first, as 'hbf import --normalize user' does"
    ]
