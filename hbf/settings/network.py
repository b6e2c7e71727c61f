"""Settings of the networks."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from hbf.settings.base import Component, Family

Width = Annotated[int, Field(ge=1, le=16384)]


class NetworkSettings(Component):
    """Base of every network's settings."""

    name: str
    width: float = Field(1.0, gt=0, le=16)
    """Multiplies every hidden width."""

    def scaled(self, units: int) -> int:
        """Return `units` times `width`, rounded and at least 1."""
        return max(1, round(units * self.width))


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


NETWORKS = Family(NetworkSettings, Paper)
