"""The setting of what a study's methods are judged by."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hbf.errors import suggest
from hbf.settings.base import Settings, error_at

BUILT_IN = {"sum_rate": "hbf.link.metrics:total_rate", "min_rate": "hbf.link.metrics:min_rate"}

Words = Annotated[str, Field(min_length=1, max_length=60, pattern=r"^[^\x00-\x1f\x7f]*$")]


class MetricSettings(Settings):
    """What the answer, the best epoch, a search and a baseline's calibration go by. A name alone may stand for it."""

    name: str = "sum_rate"
    """`sum_rate`, `min_rate`, or a function `file.py:function` of the users' rates and the system."""
    parameters: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """The function's keyword arguments."""
    label: Words | None = None
    """Results call a function's values by this name. Null takes the function's."""
    unit: Words | None = None
    """Of a function's values."""

    @model_validator(mode="before")
    @classmethod
    def _take_a_name_alone(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | cls) else {"name": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.plugin:
            return self
        if self.name not in BUILT_IN:
            advice = f"{suggest(self.name, BUILT_IN)} Name your own as file.py:function."
            raise ValueError(f"'{self.name}' is unknown. {advice}")
        for key in ("parameters", "label", "unit"):
            if getattr(self, key):
                raise error_at((key,), f"this key is for a function of your own, and not for '{self.name}'")
        return self

    @property
    def plugin(self) -> str | None:
        """The reference of the user's function, or None for a built-in."""
        return self.name if ":" in self.name else None

    @property
    def is_sum_rate(self) -> bool:
        """Whether it is the default, whose values a score already has."""
        return self.name == "sum_rate"

    def for_jobs(self) -> Self:
        """Return a copy without the words, so that editing them runs nothing again."""
        return self.model_copy(update={"label": None, "unit": None})
