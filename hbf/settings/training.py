"""The training recipes."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, PlainValidator, TypeAdapter, ValidationError, model_validator

from hbf.settings.base import Settings
from hbf.settings.system import System

FAST = {
    "epochs": 5,
    "batch_size": 256,
    "learning_rate": 3e-3,
    "schedule": "linear",
    "optimizer": "muon",
    "warmup": 0.02,
    "interference_ramp": 0.3,
    "pilot_rate_factor": 20.0,
    "norm_rate_factor": 15.0,
    "clip": 5.0,
}
"""The defaults of `recipe: fast`. Tuned on the narrow aligned paper network and on `equivariant`, at B = 32."""
FASTER = FAST | {"learning_rate": 6e-3, "muon_momentum": 0.8, "muon_fan_in": True}
"""Those of `recipe: faster`. Tuned on two widths of `equivariant`, the aligned paper network and a small plug-in."""
RECIPES = {"fast": FAST, "faster": FASTER}
AUTO = "auto"
SHORT_SHARE = 0.25
"""A short training, which tries a learning rate or checks the budget, takes this share of the samples."""

_FixedRate = Annotated[float, Field(gt=0, le=10)]
_FIXED_RATE = TypeAdapter[float](_FixedRate)


def _parse_learning_rate(value: Any) -> float | str:
    """A plain union would report each mistake once for the number and once for the word."""
    if value == AUTO:
        return AUTO
    try:
        return _FIXED_RATE.validate_python(value)
    except ValidationError as error:
        if error.errors()[0]["type"] == "float_parsing":
            raise ValueError(f"expected a number or '{AUTO}', not '{value:.60}'") from None
        raise


LearningRate = Annotated[
    float | Literal["auto"], PlainValidator(_parse_learning_rate, json_schema_input_type=_FixedRate | Literal["auto"])
]


class Training(Settings):
    """Gradient descent on the negative sum rate. The defaults are the paper's."""

    recipe: Literal["paper", "fast", "faster"] = "paper"
    """Supplies the defaults of the other keys. The last two learn in minutes, and adapt to `system.phase_bits`."""
    epochs: int = Field(200, ge=0, le=100_000)
    """With 0, the starting weights are scored as they are."""
    batch_size: int = Field(1024, ge=2, le=65_536)
    learning_rate: LearningRate = 1e-3
    """`auto` chooses it for each model on validation data, from a few short trainings."""
    schedule: Literal["step", "linear", "constant"] = "step"
    """`step` follows `decay` and `decay_at`; `linear` falls to 0 at the last step."""
    decay: float = Field(0.3, gt=0, le=1)
    decay_at: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = (0.5, 0.75)
    """Fractions of the run at which the learning rate is multiplied by `decay`: epochs 100 and 150 of 200."""
    warmup: float = Field(0.0, ge=0, le=1)
    """The fraction of the run over which the learning rate rises from 0 to its schedule."""
    optimizer: Literal["adam", "muon"] = "adam"
    """`muon` orthogonalises the steps of dense and convolution weights, and leaves the rest to Adam."""
    muon_rate_factor: float = Field(7.0, gt=0, le=1000)
    """Muon's learning rate, as a multiple of `learning_rate`."""
    muon_momentum: float = Field(0.95, ge=0, lt=1)
    """The share of its last direction that Muon keeps in a step."""
    muon_fan_in: bool = False
    """Slow a layer with more inputs than outputs by sqrt(outputs / inputs), so that one rate suits more widths."""
    pilot_rate_factor: float = Field(1.0, gt=0, le=1000)
    """The pilots' learning rate, as a multiple of `learning_rate`."""
    norm_rate_factor: float = Field(1.0, gt=0, le=1000)
    """The learning rate of batch norm's gains and shifts, as a multiple of `learning_rate`. They alone set the scale
    of a normalised layer, and at the plain rate they hardly move in a short run."""
    weight_decay: float = Field(0.0, ge=0, le=100)
    """A step shrinks dense and convolution weights by this times the scheduled learning rate."""
    clip: float | None = Field(None, gt=0)
    """The largest norm of the whole gradient. Null does not clip."""
    interference_ramp: float = Field(0.0, ge=0, le=1)
    """The fraction of the run over which the loss comes to count interference in full. It keeps a new network from
    settling on one user. A network whose parts are all carried over from a trained one skips it."""
    utility: Literal["sum", "log"] = "sum"
    """What the loss raises: the sum of the users' rates, or that of their logarithms, for proportional fairness."""
    patience: int | None = Field(50, ge=1)
    """Stop after this many epochs without a better validation rate, not counting the ramp. Null never stops."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """Of the layers in training. `auto` is bf16 for a network of 10 MFLOPs a sample or more, where the hardware has
    it, and else fp32. Scoring is always fp32."""
    compile: bool = False
    """Use `torch.compile`: on a GPU for the whole step of `paper` and `equivariant`, and elsewhere for Mish alone."""

    @model_validator(mode="wrap")
    @classmethod
    def _take_defaults_from_recipe(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """`model_fields_set` keeps only the given keys, so that another recipe can replace the rest."""
        if not isinstance(given, Mapping):
            return validate(given)
        settings = validate({**RECIPES.get(str(given.get("recipe")), {}), **given})
        settings.model_fields_set.intersection_update(given)
        return settings

    @property
    def tunes_rate(self) -> bool:
        """Whether its learning rate is still to be chosen."""
        return self.learning_rate == AUTO and self.epochs > 0

    @property
    def fixed_rate(self) -> float:
        """The learning rate as a number. While it is `auto`, that of the recipe stands in."""
        return Training(recipe=self.recipe).fixed_rate if isinstance(self.learning_rate, str) else self.learning_rate

    def at_rate(self, learning_rate: float, *, is_held: bool = False) -> Self:
        """Return a copy with that learning rate, which after the warm-up stays as it is if it `is_held`."""
        schedule = "constant" if is_held else self.schedule
        return self.model_copy(update={"learning_rate": learning_rate, "schedule": schedule})

    def shortened(self, samples: int) -> tuple[Self, int]:
        """Return a copy, and the samples of each of its epochs, that make `SHORT_SHARE` of its epochs of `samples`.

        Fewer epochs come first, so that a stored training set stays whole where it can.
        """
        if not self.epochs:
            return self, samples
        epochs = math.ceil(SHORT_SHARE * self.epochs)
        samples = max(self.batch_size, round(SHORT_SHARE * self.epochs * samples / epochs))
        return self.model_copy(update={"epochs": epochs}), samples

    @property
    def ramp_epochs(self) -> int:
        """The first epoch that ends with interference counted in full. Earlier validation rates mislead."""
        return math.ceil(round(self.interference_ramp * self.epochs, 9))  # 0.28 * 25 is a little over 7

    def adapts_to_grid(self, system: System) -> bool:
        """Return whether it trains in the fast recipes' way for coarse phases."""
        return self.recipe in RECIPES and self.epochs > 0 and system.phase_bits is not None

    def unused_keys(self, system: System) -> dict[str, str]:
        if self.epochs == 0:
            return {key: "nothing is trained in 0 epochs" for key in self.key_names() if key != "epochs"}
        unused: dict[str, str] = {}
        if self.schedule != "step":
            unused |= dict.fromkeys(("decay", "decay_at"), "only the 'step' schedule reads it")
        if self.optimizer != "muon":
            of_muon = ("muon_rate_factor", "muon_momentum", "muon_fan_in")
            unused |= dict.fromkeys(of_muon, "only the 'muon' optimizer reads it")
        if system.users == 1:
            unused["interference_ramp"] = "one user meets no interference"
        if self.patience is None or self.patience >= self.epochs:
            unused["patience"] = "the epochs run out first"
        if self.model_fields_set >= RECIPES.get(self.recipe, FAST).keys() and system.phase_bits is None:
            unused["recipe"] = "every key that it supplies is given"
        return unused
