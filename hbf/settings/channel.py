"""Settings of the channel models."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, field_validator, model_validator

from hbf.settings.base import Component, Family, error_at
from hbf.settings.mix import Mix, largest, mixable
from hbf.settings.system import System

MAX_PATHS = 1000
MAX_PARTS = 32
HALF_SPACE = (-90.0, 90.0)


def _ascending(sector: tuple[float, float]) -> tuple[float, float]:
    if sector[0] > sector[1]:
        raise ValueError(f"a sector is [low, high], but {sector[0]:g} is above {sector[1]:g}")
    return sector


Angle = Annotated[float, Field(ge=-90, le=90, strict=True)]
Sector = Annotated[tuple[Angle, Angle], AfterValidator(_ascending)]
PathCount = Annotated[int | Mix[int], *mixable(Annotated[int, Field(ge=1, le=MAX_PATHS)])]


class ChannelSettings(Component):
    """The nested `Settings` of a channel model extends this class."""

    tag: ClassVar[str] = "model"
    system_keys: ClassVar[tuple[str, ...]] = ()
    """The model reads these keys of the system besides `array`, `subcarriers` and `users`. In a study the others are
    at their defaults, so that every SNR, B and duplex mode is tested on the same channels."""
    model: str
    """This is a built-in channel model, or a plug-in as `file.py:Class`."""

    def guides_estimators(self) -> bool:
        """Return whether a chain with `prior: auto` fits its pilots and dictionary to this channel."""
        return False


class Synthetic(ChannelSettings):
    gain_spread_db: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=0, le=60)])] = 0.0
    """Each user's gain in dB is uniform on a range this wide, placed so that the mean power is 1. It may be a mix."""


class Multipath(Synthetic):
    max_delay: float | None = Field(None, ge=0, le=4096)
    """Delays are uniform on [0, max_delay) samples. Null is N_c."""
    azimuth_deg: Sector = HALF_SPACE
    """The range on which theta of a path, or of a cluster's centre, is uniform."""
    elevation_deg: Sector = HALF_SPACE
    """The same for phi."""

    def guides_estimators(self) -> bool:
        return self.azimuth_deg != HALF_SPACE or self.elevation_deg != HALF_SPACE


class Sparse(Multipath):
    """Independent paths."""

    implementation: ClassVar[str] = "hbf.channels.models:SparseModel"
    model: Literal["sparse"] = "sparse"
    paths: PathCount = 2
    """L_p, or a per-sample mix."""


class OneRing(Multipath):
    """One cluster of rays."""

    implementation: ClassVar[str] = "hbf.channels.models:ClusterModel"
    model: Literal["one-ring"] = "one-ring"
    rays: PathCount = 10
    """J_p, the rays of a cluster, or a per-sample mix."""
    angle_spread_deg: float = Field(7.5, ge=0, le=90)
    """Standard deviation of a ray's azimuth and elevation about the centre."""
    delay_spread: float = Field(1.0, ge=0, le=4096)
    """Standard deviation of a ray's delay about the centre, in samples."""


class Cluster(OneRing):
    """Several clusters of rays."""

    model: Literal["cluster"] = "cluster"  # type: ignore[assignment]
    clusters: PathCount = 2
    """J_c, or a per-sample mix."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (paths := largest(self.clusters) * largest(self.rays)) > MAX_PATHS:
            raise error_at(("rays",), f"clusters x rays is {paths}, over the limit of {MAX_PATHS} paths")
        return self


class Cdl(Synthetic):
    """A clustered delay line of 3GPP TR 38.901, turned to a direction for each user."""

    implementation: ClassVar[str] = "hbf.channels.cdl:CdlModel"
    rays: ClassVar[int] = 20
    """Of a cluster."""
    model: Literal["cdl"] = "cdl"
    profile: Literal["A", "B", "C", "D", "E"] = "C"
    """D and E have a line of sight."""
    delay_spread: float = Field(1.0, ge=0, le=4096)
    """The RMS delay spread in samples, which is that in seconds times the bandwidth."""
    azimuth_deg: Sector = (-60.0, 60.0)
    """The range on which a user's mean theta is uniform."""
    elevation_deg: Sector = (-15.0, 15.0)
    """The same for phi."""

    def guides_estimators(self) -> bool:
        return True


class Aerial(Synthetic):
    """A platform whose array faces down on a disc of users, each with a line of sight and some rays about it."""

    implementation: ClassVar[str] = "hbf.channels.aerial:AerialModel"
    model: Literal["aerial"] = "aerial"
    height_m: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=1, le=1e7)])] = 100.0
    """Above the centre of the disc, or a per-sample mix."""
    radius_m: float = Field(100.0, ge=1, le=1e7)
    """Of the disc."""
    k_factor_db: Annotated[float | Mix[float], *mixable(Annotated[float, Field(ge=-60, le=60)])] = 10.0
    """The power of the line of sight over that of the rays, or a per-sample mix."""
    rays: int = Field(8, ge=1, lt=MAX_PATHS)
    """Besides the line of sight."""
    angle_spread_deg: float = Field(2.0, ge=0, le=90)
    """Standard deviation of a ray's azimuth and elevation about the line of sight."""
    delay_spread: float = Field(1.0, ge=0, le=4096)
    """Mean of the exponential delay by which a ray follows the line of sight, in samples."""
    max_delay: float | None = Field(None, ge=0, le=4096)
    """The delay of the line of sight is uniform on [0, max_delay) samples. Null is N_c."""

    def guides_estimators(self) -> bool:
        return True


PARTS = Family(ChannelSettings, Sparse, Cluster, OneRing, Cdl, Aerial)
"""What a mixture can be of."""


class Mixture(ChannelSettings):
    """Each sample comes from one of several models."""

    implementation: ClassVar[str] = "hbf.channels.mixture:MixtureModel"
    model: Literal["mixture"] = "mixture"
    of: tuple[Annotated[ChannelSettings, *PARTS.annotations()], ...]
    """Channel sections."""
    weights: tuple[NonNegativeFloat, ...] | None = None
    """One for each. Null makes them equally likely."""

    @field_validator("of", mode="before")
    @classmethod
    def _check_parts(cls, parts: Any) -> Any:
        if not isinstance(parts, list | tuple) or not 1 <= len(parts) <= MAX_PARTS:
            raise ValueError(
                f"expected a list of 1 to {MAX_PARTS} channels, such as [{{model: sparse}}, {{model: cdl}}]"
            )
        for index, part in enumerate(parts):
            if isinstance(part, Mapping) and part.get("model") == "mixture":
                raise error_at((index, "model"), "a mixture cannot hold another; list its parts here")
        return parts

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights is not None and (len(self.weights) != len(self.of) or not any(self.weights)):
            raise error_at(("weights",), "give one weight for each channel, at least one of them above 0")
        return self

    def guides_estimators(self) -> bool:
        return True

    def check(self, system: System) -> None:
        for part in self.of:
            part.check(system)


def parts_of(channel: ChannelSettings) -> tuple[ChannelSettings, ...]:
    """Return the models of a mixture, or any other model alone."""
    return channel.of if isinstance(channel, Mixture) else (channel,)


CHANNELS = Family(ChannelSettings, *PARTS.builtins.values(), Mixture)
