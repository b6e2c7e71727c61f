"""The training loop, one resumable epoch at a time."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.errors import DivergedError
from hbf.link.link import Link
from hbf.networks.base import Network
from hbf.networks.layers import Mish
from hbf.seeds import stream
from hbf.settings.training import Training
from hbf.training.hardware import native_bf16


def learning_rate(settings: Training, progress: float) -> float:
    """Return the rate once the fraction `progress` of all steps is done."""
    if settings.schedule == "linear":
        return settings.learning_rate * max(0.0, 1 - progress)
    decays = sum(progress >= point for point in settings.decay_at) if settings.schedule == "step" else 0
    return settings.learning_rate * settings.decay**decays


class Trainer:
    """Trains a network in place and keeps the weights with the best validation rate.

    Until `finished`, call `train_epoch` and then `record` with the validation rate.
    """

    def __init__(
        self, network: Network, settings: Training, steps_per_epoch: int, seed: int = 0, frozen: Collection[str] = ()
    ) -> None:
        """`seed` starts the noise. The parts named in `frozen` keep their weights and batch statistics."""
        self.network = network
        self.settings = settings
        self.steps_per_epoch = steps_per_epoch
        self.device = next(network.parameters()).device
        self.bf16 = settings.precision == "bf16" or (settings.precision == "auto" and native_bf16(self.device))
        self.generator = stream(seed, "training")
        self.epoch = 0
        self.best_epoch = 0
        self.best_rate = -math.inf
        self.best_weights = self._weights()
        self._frozen = [network.get_submodule(part).requires_grad_(False) for part in frozen]
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            if parameter.requires_grad:
                groups.setdefault(network.learning_rate_factor(name), []).append(parameter)
        self.optimizer = torch.optim.Adam(
            [{"params": parameters, "factor": factor} for factor, parameters in groups.items()], fused=True
        )
        if settings.compile:
            for module in network.modules():
                if isinstance(module, Mish):
                    module.compile(dynamic=True)

    @property
    def finished(self) -> bool:
        """Whether the epochs or the patience ran out."""
        patience = self.settings.patience or math.inf
        return self.epoch >= self.settings.epochs or self.epoch - self.best_epoch >= patience

    def train_epoch(self, batches: Iterable[Channels]) -> float:
        """Take one step for each batch and return the mean loss.

        Raises:
            DivergedError: a loss was NaN or infinite.
        """
        self.network.train()
        for part in self._frozen:
            part.eval()
        losses = []
        for step, batch in enumerate(batches, self.epoch * self.steps_per_epoch):
            rate = learning_rate(self.settings, step / max(1, self.settings.epochs * self.steps_per_epoch))
            losses.append(self._step(batch.to(self.device), rate))
            if not math.isfinite(losses[-1]):
                raise DivergedError(f"the loss became {losses[-1]} in epoch {self.epoch + 1}")
        self.epoch += 1
        return math.fsum(losses) / len(losses)

    def _step(self, batch: Channels, rate: float) -> float:
        for group in self.optimizer.param_groups:
            group["lr"] = rate * group["factor"]
        # Autocast leaves complex tensors alone, so the signal maths stays in fp32.
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16):
            loss = self.network.loss(Link(self.network, batch, self.generator), batch)
        self.optimizer.zero_grad()
        torch.autograd.backward(loss)
        self.optimizer.step()
        return loss.item()

    def record(self, validation_rate: float) -> None:
        """Keep the present weights if `validation_rate` is the best so far."""
        if validation_rate > self.best_rate:
            self.best_rate, self.best_epoch, self.best_weights = validation_rate, self.epoch, self._weights()

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.to("cpu", copy=True) for name, value in self.network.state_dict().items()}

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to go on bit for bit. It loads with `weights_only=True`."""
        return {
            "weights": self.network.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "generator": self.generator.get_state(),
            "global_generator": torch.get_rng_state(),
            "progress": (self.epoch, self.best_epoch, self.best_rate, self.best_weights),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        self.network.load_state_dict(state["weights"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.generator.set_state(state["generator"])
        torch.set_rng_state(state["global_generator"])
        self.epoch, self.best_epoch, self.best_rate, self.best_weights = state["progress"]
