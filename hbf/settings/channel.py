"""Settings of the channel models."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hbf.settings.base import Component, Family, error_at
from hbf.settings.mix import Mix, largest, mixable

MAX_PATHS = 1000

PathCount = Annotated[int | Mix[int], *mixable(Annotated[int, Field(ge=1, le=MAX_PATHS)])]


class ChannelSettings(Component):
    """Base of every channel model's settings."""

    tag: ClassVar[str] = "model"
    system_keys: ClassVar[tuple[str, ...]] = ()
    """What the model reads of the system besides `array`, `subcarriers` and `users`. In a study the other keys are
    at their defaults, so that every SNR, B and duplex mode is tested on the same channels."""
    model: str


class Multipath(ChannelSettings):
    max_delay: float | None = Field(None, ge=0, le=4096)
    """Delays are uniform on [0, max_delay) samples. Null is N_c."""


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


CHANNELS = Family(ChannelSettings, Sparse, Cluster, OneRing)
