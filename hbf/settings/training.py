"""The training recipe."""

from typing import Annotated, Literal

from pydantic import Field

from hbf.settings.base import Settings
from hbf.settings.system import System


class Training(Settings):
    """Adam on the negative sum rate. The defaults are the paper's."""

    epochs: int = Field(200, ge=0, le=100_000)
    """With 0, the starting weights are scored as they are."""
    batch_size: int = Field(1024, ge=2, le=65_536)
    learning_rate: float = Field(1e-3, gt=0, le=10)
    schedule: Literal["step", "linear", "constant"] = "step"
    """`step` follows `decay` and `decay_at`; `linear` falls to 0 at the last step."""
    decay: float = Field(0.3, gt=0, le=1)
    decay_at: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = (0.5, 0.75)
    """Fractions of the run at which the rate is multiplied by `decay`: epochs 100 and 150 of 200."""
    patience: int | None = Field(50, ge=1)
    """Stop after this many epochs without a better validation rate. Null never stops."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """Of the layers in training. `auto` is bf16 where the hardware has it. Scoring is always fp32."""
    compile: bool = False
    """Fuse activations with `torch.compile`. Needs a C++ compiler on CPU."""

    def unused_keys(self, system: System) -> dict[str, str]:
        if self.epochs == 0:
            return {key: "nothing is trained in 0 epochs" for key in self.key_names() if key != "epochs"}
        unused: dict[str, str] = {}
        if self.schedule != "step":
            unused |= dict.fromkeys(("decay", "decay_at"), "only the 'step' schedule reads it")
        if self.patience is None or self.patience >= self.epochs:
            unused["patience"] = "the epochs run out first"
        return unused
