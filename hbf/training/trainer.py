"""The training loop, one resumable epoch at a time."""

import math
from collections.abc import Collection, Iterable
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.placement import without_tf32
from hbf.link.precoder import discounted_interference
from hbf.link.utility import log_utility
from hbf.maths import aimed_rounding
from hbf.networks.base import Network, is_pretrained, part_of
from hbf.seeds import derive_seed, seed_others, stream
from hbf.settings.training import Training
from hbf.training.coarse import FIT_BATCHES, CoarsePhases
from hbf.training.hardware import keep_freed_memory, native_bf16, uses_bf16
from hbf.training.optimizers import clip_gradient, make_optimizers
from hbf.training.schedules import interference_weight, learning_rate
from hbf.training.step import batch_loss, check_period, compiled_loss, compiles_whole, fuse_activations
from hbf.training.transfer import Losses, send


class Trainer:
    """Trains a network in place and keeps the weights with the best validation rate.

    Until `finished`, call `train_epoch` and then `record` with the validation rate.
    """

    def __init__(
        self,
        network: Network,
        settings: Training,
        steps_per_epoch: int,
        seed: int = 0,
        frozen: Collection[str] = (),
        *,
        has_bf16: bool | None = None,
    ) -> None:
        """`seed` starts the noise. Parts in `frozen` keep their weights, and modules in it their batch statistics.

        `has_bf16` says whether `precision: auto` may take bf16. None leaves that to the device.
        """
        keep_freed_memory()
        self.network = network
        self.settings = settings
        self.steps_per_epoch = steps_per_epoch
        self._steps = max(1, settings.epochs * steps_per_epoch)
        self.device = next(network.parameters()).device
        self.bf16 = uses_bf16(settings, network, native_bf16(self.device) if has_bf16 is None else has_bf16)
        self.generator = stream(seed, "training")
        self.epoch = 0
        self.best_epoch = 0
        self.best_rate = -math.inf
        self.best_weights = self._weights()
        self._seed = seed
        self._frozen = [module for name, module in network.named_modules(remove_duplicate=False) if name in frozen]
        for name, parameter in network.named_parameters(remove_duplicate=False):
            if part_of(name) in frozen:
                parameter.requires_grad_(False)
        self._parameters = list(network.parameters())
        self._coarse = CoarsePhases(network, frozen) if settings.adapts_to_grid(network.system) else None
        self.optimizers = make_optimizers(network, settings, pilots_settle=self._coarse is not None)
        # Trained weights serve all users already, and would unlearn their nulls on the ramp.
        self._ramps = network.system.users > 1 and not is_pretrained(network)
        self._is_one_graph = settings.compile and compiles_whole(network, self.device)
        self._loss = compiled_loss() if self._is_one_graph else batch_loss
        if settings.compile and not self._is_one_graph:
            fuse_activations(network)

    @property
    def finished(self) -> bool:
        """Whether the epochs or the patience ran out. Patience counts from the end of the interference ramp."""
        patience = self.settings.patience or math.inf
        waiting_since = max(self.best_epoch, self.settings.ramp_epochs if self._ramps else 0)
        return self.epoch >= self.settings.epochs or self.epoch - waiting_since >= patience

    def train_epoch(self, batches: Iterable[Channels]) -> float:
        """Take one step for each batch and return the mean loss.

        Raises:
            DivergedError: a loss was NaN or infinite.
        """
        seed_others(derive_seed(self._seed, "epoch", self.epoch))  # so that a checkpoint need not hold their state
        self.network.train()
        for part in self._frozen:
            part.eval()
        if self._coarse and self._coarse.holds_from_start and self.epoch == 0:
            batches = iter(batches)
            first = list(islice(batches, FIT_BATCHES))
            self._coarse.fit_pilots(first)
            batches = chain(first, batches)
        generator = self._noise_of_epoch()
        losses = Losses(self.epoch + 1, check_period(self.network, self.device))
        with without_tf32():
            for step, batch in enumerate(batches, self.epoch * self.steps_per_epoch):
                losses.add(self._step(send(batch, self.device), step, generator))
        mean_loss = losses.mean()
        self.epoch += 1
        if self._coarse:
            self._coarse.end_epoch(self.epoch * self.steps_per_epoch, self._steps)
        return mean_loss

    def _noise_of_epoch(self) -> torch.Generator | None:
        """Return the generator of the noise, or None for torch's default ones, which a device or a graph needs.

        Those are seeded here, so a checkpoint holds no state of a device and resumes on any.
        """
        if self.device.type == "cpu" and not self._is_one_graph:
            return self.generator
        torch.manual_seed(int(torch.randint(2**62, (), generator=self.generator)))
        return None

    def _discount(self, step: int, steps: int) -> Tensor | None:
        """Return the weight of interference. Past the ramp a graph gets 1, since None would compile it again."""
        if not self._ramps or self.settings.interference_ramp == 0:
            return None
        weight = interference_weight(self.settings, step, steps)
        if self._is_one_graph:
            return torch.full((), weight, device=self.device)
        # In fp32 the ramp's last weight could round up to 1, which ends the ramp.
        return torch.full((), weight, dtype=torch.float64, device=self.device) if weight < 1 else None

    def _step(self, batch: Channels, step: int, generator: torch.Generator | None) -> Tensor:
        steps = self._steps
        with (
            discounted_interference(self._discount(step, steps)),
            aimed_rounding(self._coarse is not None),
            log_utility(self.settings.utility == "log", is_compiled=self._is_one_graph),
        ):
            loss = self._loss(self.network, batch, generator, self.bf16)
        for parameter in self._parameters:
            parameter.grad = None
        torch.autograd.backward(loss)
        if self.settings.clip is not None:
            clip_gradient(self._parameters, self.settings.clip)
        scheduled = learning_rate(self.settings, step, steps)
        are_held = self._coarse is not None and not self._coarse.pilots_learn(step, steps)
        for optimizer in self.optimizers.values():
            for group in optimizer.param_groups:
                group["lr"] = 0.0 if are_held and group["settles"] else scheduled * group["factor"]
            optimizer.step()
        return loss.detach()

    def record(self, validation_rate: float) -> None:
        """Keep the present weights if `validation_rate` is the best so far."""
        if validation_rate > self.best_rate:
            self.best_rate = validation_rate
            self.best_epoch = self.epoch
            self.best_weights = self._weights()

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.to("cpu", copy=True) for name, value in self.network.state_dict().items()}

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to go on bit for bit. It loads with `weights_only=True`."""
        return {
            "weights": self.network.state_dict(),
            **{key: optimizer.state_dict() for key, optimizer in self.optimizers.items()},
            "ramps": self._ramps,
            "holds_pilots": self._coarse is not None and self._coarse.holds_from_start,
            "generator": self.generator.get_state(),
            "global_generator": torch.get_rng_state(),
            "progress": (self.epoch, self.best_epoch, self.best_rate, self.best_weights),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        self.network.load_state_dict(state["weights"])
        for key, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state[key])
        self._ramps = state.get("ramps", self._ramps)  # absent from checkpoints that predate the ramp
        if self._coarse:
            self._coarse.holds_from_start = state["holds_pilots"]
        self.generator.set_state(state["generator"])
        torch.set_rng_state(state["global_generator"])
        self.epoch, self.best_epoch, self.best_rate, self.best_weights = state["progress"]
