"""Settings of the networks."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from hbf.errors import InputError
from hbf.settings.base import Component, Family
from hbf.settings.plugins import load_class
from hbf.settings.system import System

Width = Annotated[int, Field(ge=1, le=16384)]
MAX_CELL_BITS = 12
LEAST_VALUE_BITS = 2
"""The bits beyond its cell that make a tap worth refining, or another worth sending. Tuned at B = 8 and 16."""
MAX_SUBSPACE_BITS = 9
"""The default number of fitted cells stops here, since the channels that they are fitted to would not fill more."""
SUBSPACE_NETWORK = "hbf.networks.equivariant.subspaces.network:SubspaceNetwork"


class NetworkSettings(Component):
    """The nested `Settings` of a network extends this class."""

    name: str
    """This is a built-in network, or a plug-in as `file.py:Class`."""
    width: float = Field(1.0, gt=0, le=16)
    """This multiplies every hidden width that goes through `scaled`."""
    label: str | None = Field(
        None, min_length=1, max_length=100, coerce_numbers_to_str=True, exclude_if=lambda label: label is None
    )
    """Results and figures call it by this name."""

    def scaled(self, units: int) -> int:
        """Return `units` times `width`, rounded and at least 1."""
        return max(1, round(units * self.width))


def _check_hardware(name: str, system: System, *, takes_subarrays: bool = False) -> None:
    """Raise unless a network with a chain for each user can run on `system`."""
    if system.chains != system.users:
        raise InputError(
            f"'{name}' needs one RF chain for each user, not {system.chains} for {system.users}. "
            "More chains work with 'paper', a plug-in or a classical baseline."
        )
    if system.connection == "subarray" and not takes_subarrays:
        raise InputError(
            f"'{name}' needs 'system.connection: full'. "
            "Sub-arrays work with 'equivariant', 'paper', a plug-in or a classical baseline."
        )


class Paper(NetworkSettings):
    """The networks of Gao et al., with the paper's widths as defaults."""

    implementation: ClassVar[str] = "hbf.networks.paper:PaperNetwork"
    name: Literal["paper"] = "paper"
    c1: Width = 256
    """C_1, feature maps of a ResBlock's first convolution."""
    c2: Width = 512
    """C_2, feature maps of its second."""
    user1: Width = 1024
    """First dense layer applied to each user: D_{1,1} in TDD, D_{2,1} in FDD."""
    user2: Width = 512
    """Second: D_{1,2} or D_{2,2}."""
    user3: Width = 128
    """Third, in TDD only: D_{1,3}."""
    joint1: Width = 2048
    """First dense layer over all users: D_{1,4} in TDD, D_{2,3} in FDD."""
    joint2: Width = 1024
    """Second: D_{1,5} or D_{2,4}."""
    joint3: Width = 512
    """Third: D_{1,6} or D_{2,5}."""
    align: bool = False
    """Take the common delay, phase and scale out of each user's pilots first. It has no weights; the paper lacks it."""

    def unused_keys(self, system: System) -> dict[str, str]:
        return {"user3": "only the TDD network has this layer"} if system.duplex == "fdd" else {}


class Structured(NetworkSettings):
    """A small network built around the geometry of the problem. One model serves any K."""

    implementation: ClassVar[str] = "hbf.networks.structured.network:StructuredNetwork"
    name: Literal["structured"] = "structured"
    hidden: Width = 32
    """Units in each hidden layer."""
    taps: int = Field(3, ge=1, le=16)
    """The most paths that are looked for in a user's pilots."""
    paths: int = Field(2, ge=1, le=8)
    """The most paths that the base station hears of."""
    background: int = Field(0, ge=0, le=8)
    """Groups of three eigenvectors that stand for the paths that are not reported. For rich channels."""
    caution: float = Field(0.0, ge=0, le=100)
    """Above 0, a beam starts out preferring a weaker path that leaks less: it maximises power / (1 + caution leak)."""
    code: Literal["auto", "codebook", "ordered"] = "auto"
    """`codebook` learns 2^B beams, for B up to 10. `ordered` describes paths, and one model serves any B.
    `auto` is `codebook` up to 8 bits."""
    tilt: float = Field(2.0, ge=0, le=8)
    """In the ordered code, the direction bits by which the strongest path leads the others."""

    def uses_codebook(self, system: System) -> bool:
        """Return whether users name a learned beam, rather than describe their paths."""
        if self.code == "auto":
            return system.feedback_bits <= 8
        return self.code == "codebook"

    def unused_keys(self, system: System) -> dict[str, str]:
        if system.duplex == "tdd":
            return dict.fromkeys(("code", "tilt"), "TDD has no feedback")
        if self.uses_codebook(system):
            return dict.fromkeys(("paths", "tilt"), "only the ordered code reads it")
        return {}

    def check(self, system: System) -> None:
        _check_hardware(self.name, system)
        if system.duplex == "fdd" and self.code == "codebook" and system.feedback_bits > 10:
            raise InputError(f"a codebook takes at most 10 feedback bits, not {system.feedback_bits}; use 'ordered'")


class Equivariant(NetworkSettings):
    """A network that treats all taps and users alike and is told nothing of the array. An FDD model serves any K."""

    implementation: ClassVar[str] = "hbf.networks.equivariant.network:EquivariantNetwork"
    name: Literal["equivariant"] = "equivariant"
    hidden: Width = 128
    """Units in each layer of the encoder."""
    depth: int = Field(1, ge=0, le=16)
    """Residual blocks of the encoder, each of two layers."""
    station: Width = 32
    """Units in each layer of the base station's networks."""
    taps: int = Field(2, ge=1, le=16)
    """The most delay taps that a user describes. In FDD each needs `cell_bits` + 2 of the B bits."""
    cell_bits: int | None = Field(None, ge=1, le=MAX_CELL_BITS)
    """A tap is first named as one of 2^cell_bits learned cells. Null gives about one cell for each antenna, or
    spends all of B on cells if at most 2 bits would be left. With `subspaces` it gives four for each, up to 512."""
    subspaces: bool = Field(False, exclude_if=lambda subspaces: not subspaces)
    """Describe a response by as many coordinates in its cell as B affords, so that it need not be a plane wave.
    The cells and the pilots are then fitted to the training channels before the first step."""

    def check(self, system: System) -> None:
        _check_hardware(self.name, system, takes_subarrays=True)

    def build(self, system: System) -> Any:
        """Return the network, whose class depends on `subspaces`."""
        if self.subspaces and not self.plugin:
            self.check(system)
            return load_class(SUBSPACE_NETWORK)(system, self)
        return super().build(system)

    def bits_of_cell(self, system: System) -> int:
        """Return the bits that name a cell, which in FDD are at most B."""
        one_for_each_antenna = max(1, math.ceil(math.log2(system.antennas)))
        if self.subspaces:
            wanted = self.cell_bits or min(one_for_each_antenna + 2, MAX_SUBSPACE_BITS)
            return wanted if system.duplex == "tdd" else min(wanted, system.feedback_bits)
        if system.duplex == "tdd":
            return self.cell_bits or one_for_each_antenna
        if self.cell_bits is None and system.feedback_bits > one_for_each_antenna + LEAST_VALUE_BITS:
            return one_for_each_antenna
        return min(self.cell_bits or MAX_CELL_BITS, system.feedback_bits)

    def reported_taps(self, system: System) -> int:
        """Return T, the taps that the base station hears of."""
        return min(self.taps, self._room_for_taps(system))

    def _room_for_taps(self, system: System) -> int:
        if system.duplex == "tdd":
            return system.subcarriers
        affordable = system.feedback_bits // (self.bits_of_cell(system) + LEAST_VALUE_BITS)
        return min(system.subcarriers, max(1, affordable))

    def unused_keys(self, system: System) -> dict[str, str]:
        unused: dict[str, str] = {}
        if self.subspaces:
            unused |= dict.fromkeys(("hidden", "depth"), "with 'subspaces' the encoder has no layers")
        if self._room_for_taps(system) == 1:
            unused["taps"] = "the bits or the subcarriers suffice for only one tap"
        if system.duplex == "fdd" and system.feedback_bits == 1:
            unused["cell_bits"] = "one bit can only name one of two cells"
        return unused


class TwoPhaseSensing(NetworkSettings):
    """Base of the TDD networks that spend their last pilots on the equivalent channel."""

    second_phase: int = Field(1, ge=1)
    """Of the Q pilot symbols, those sent through the analog precoder."""
    digital: Literal["zf", "rzf", "wmmse"] = "rzf"

    def check(self, system: System) -> None:
        _check_hardware(self.name, system)
        if system.duplex != "tdd":
            raise InputError(f"'{self.name}' needs system.duplex: tdd")
        if system.pilots <= self.second_phase:
            raise InputError(f"'{self.name}' needs more than {self.second_phase} pilots, to have two phases")


class TwoPhase(TwoPhaseSensing):
    """A reconstruction of the two-phase sensing network of Attiah, Sohrabi and Yu."""

    implementation: ClassVar[str] = "hbf.networks.rivals:TwoPhaseNetwork"
    name: Literal["two-phase"] = "two-phase"
    hidden: tuple[Width, ...] = Field((1024, 512, 256), min_length=1, max_length=16)


class TanhQuantizer(TwoPhaseSensing):
    """A reconstruction of the network of Ma, Qi, Zhang and Cheng, trained with a smooth phase quantizer."""

    implementation: ClassVar[str] = "hbf.networks.rivals:TanhQuantizerNetwork"
    name: Literal["tanh-quantizer"] = "tanh-quantizer"
    hidden: Width = 512
    maps: Width = 16
    """Feature maps of the convolution over the antennas."""
    beams: int = Field(3, ge=1, le=64)
    """J, the beamspace entries from which a channel is rebuilt."""
    sharpness: float = Field(5.0, ge=2, le=1000)
    """eta of the tanh staircase, in units of one over its step."""


NETWORKS = Family(NetworkSettings, Paper, Structured, Equivariant, TwoPhase, TanhQuantizer)
