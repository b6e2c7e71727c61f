"""Training one network in this process, as from a notebook."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pydantic import ValidationError
from torch import Tensor

from hbf.channels.tensors import Channels, DenseChannels
from hbf.errors import ConstraintError, DivergedError, InputError
from hbf.link.scoring import Score, score_only, warn_of_gain
from hbf.networks.base import Network, is_pretrained
from hbf.seeds import derive_seed, stream
from hbf.settings.base import input_error
from hbf.settings.system import System
from hbf.settings.training import Training
from hbf.training.prefetch import ready_batches
from hbf.training.trainer import Trainer

START_SAMPLES = 8192
"""Training channels from which a new network may take its starting point."""
VALIDATION_SHARE = 0.1


def train(
    network: Network,
    channels: Channels | np.ndarray | Tensor,
    validation: Channels | np.ndarray | Tensor | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    on_epoch: Callable[[int, Score], object] | None = None,
    **settings: Any,
) -> list[Score]:
    """Train `network` in place, and return its validation score after each epoch.

    Arrays are complex `[S, K, N, M]`. Without `validation`, the last tenth of `channels` is held out. Keywords are the
    keys of a study's `training`, such as `recipe="fast"`. The network ends with the weights of its best epoch, also if
    it is interrupted. A loaded or trained one is fine-tuned, and its starting weights compete.

    `on_epoch` is called after each epoch with its number, from 1, and its validation score. An exception that it raises
    ends the training like an interruption.

    Raises:
        DivergedError: a loss was NaN or infinite.
    """
    try:
        recipe = Training(**settings)
    except ValidationError as error:
        raise input_error(error) from error
    device = next(network.parameters()).device
    training, held_out = _split(channels, validation, network.system)
    held_out = held_out.to(device)
    warn_of_gain(held_out)
    steps = len(training) // recipe.batch_size
    if recipe.epochs and not steps:
        raise InputError(f"batch_size: {recipe.batch_size} is more than the {len(training)} training samples")

    def say(message: str) -> None:
        if progress:
            print(message, flush=True)

    def validate() -> Score:
        return score_only(network, held_out, derive_seed(seed, "validation"))

    scores = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(seed, "train"))
        fine_tuning = is_pretrained(network)
        if not fine_tuning:
            network.start_from(training[:START_SAMPLES].to(device))
        trainer = Trainer(network, recipe, steps, seed)
        # A plug-in need not keep the constraints before it has taken a step.
        with contextlib.suppress(ConstraintError, DivergedError):
            before = validate()
            say(f"before training: validation {before} bit/s/Hz")
            if fine_tuning:
                trainer.record(before.mean)
        try:
            while not trainer.finished:
                start = time.perf_counter()
                order = torch.randperm(len(training), generator=stream(seed, "order", trainer.epoch))
                batches = (training[batch] for batch in order.split(recipe.batch_size)[:steps])
                trainer.train_epoch(ready_batches(batches, device))
                scores.append(validate())
                trainer.record(scores[-1].mean)
                seconds = time.perf_counter() - start
                say(f"epoch {trainer.epoch}/{recipe.epochs}: validation {scores[-1]} ({seconds:.1f} s)")
                if on_epoch:
                    on_epoch(trainer.epoch, scores[-1])
        finally:
            if fine_tuning or scores:
                network.transfer(trainer.best_weights)  # which also marks it as trained
            else:
                network.load_state_dict(trainer.best_weights)
            network.eval()
    say(f"kept epoch {trainer.best_epoch}")
    return scores


def _split(channels: Any, validation: Any, system: System) -> tuple[Channels, Channels]:
    training = _checked(channels, system, "channels")
    if validation is not None:
        return training, _checked(validation, system, "validation")
    kept = max(0, len(training) - max(2, round(VALIDATION_SHARE * len(training))))
    return training[:kept], training[kept:]


def _checked(given: Any, system: System, name: str) -> Channels:
    shape = (system.users, system.subcarriers, system.antennas)
    expected = f"complex [samples, {', '.join(map(str, shape))}]"
    if not isinstance(given, Channels | np.ndarray | Tensor):
        raise InputError(f"{name} must be hbf.Channels or an array, {expected}, not {type(given).__name__}")
    if tuple(given.shape[1:]) != shape or not len(given):
        raise InputError(f"{name} has the shape {list(given.shape)}; this network needs {expected}")
    if isinstance(given, Channels):
        return given
    if not (given.is_complex() if isinstance(given, Tensor) else given.dtype.kind == "c"):
        raise InputError(f"{name} is {given.dtype}; this network needs {expected}")
    h = given.detach().to(torch.complex64) if isinstance(given, Tensor) else torch.from_numpy(np.array(given, "c8"))
    if not (finite := h.isfinite().flatten(1).all(1)).all():
        raise InputError(f"{name}: sample {int(finite.int().argmin())} has NaN or infinite values")
    return DenseChannels(h)
