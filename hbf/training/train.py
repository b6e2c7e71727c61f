"""Training one network in this process, as from a notebook."""

import contextlib
import time
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch

from hbf.channels.given import Given, as_channels
from hbf.channels.tensors import Channels, map_tensors
from hbf.errors import ArgumentError, ConstraintError, DivergedError, InputError, expect
from hbf.link.fingerprints import share_channels
from hbf.link.placement import in_precision_of
from hbf.link.scoring import Score, score_only, warn_of_gain
from hbf.link.utility import sum_of_logs
from hbf.networks.base import Network, is_pretrained
from hbf.seeds import derive_seed, seeded, stream
from hbf.settings.training import Training
from hbf.training.hardware import start_device
from hbf.training.prefetch import ready_batches
from hbf.training.rate_ladder import RateLadder
from hbf.training.trainer import Trainer

START_SAMPLES = 8192
"""Training channels from which a new network may take its starting point."""
VALIDATION_SHARE = 0.1
COMPARED_SAMPLES = 4096
"""At most so many training samples, evenly spaced, are looked for among as many validation samples."""


def train(
    network: Network,
    channels: Given,
    validation: Given | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    on_epoch: Callable[[int, Score], object] | None = None,
    **settings: Any,
) -> list[Score]:
    """Train `network` in place, and return its validation score after each epoch.

    Arrays are complex `[S, K, N, M]`. Without `validation`, the last tenth of `channels` is held out. Keywords are the
    keys of a study's `training`, such as `recipe="fast"`. The network ends with the weights of its best epoch by its
    `utility`, also if it is interrupted. A loaded or trained one is fine-tuned, and its starting weights compete. A
    module that is frozen with `requires_grad_(False)` keeps its batch statistics too.

    `on_epoch` is called after each epoch with its number, from 1, and its validation score. An exception that it raises
    ends the training like an interruption.

    Raises:
        DivergedError: a loss was NaN or infinite.
    """
    expect("network", network, Network)
    recipe = Training(**settings)
    frozen = _frozen_modules(network)
    if recipe.epochs and "" in frozen:
        raise ArgumentError("every parameter of the network is frozen, so there is nothing to train")
    if on_epoch and not callable(on_epoch):
        raise ArgumentError(f"on_epoch must be a function, not {type(on_epoch).__name__}")
    device = next(network.parameters()).device
    training, held_out = _split(network, channels, validation)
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

    if recipe.tunes_rate:
        chosen = _choose_rate(network, training, held_out, recipe, derive_seed(seed, "learning rate"))
        recipe = recipe.at_rate(chosen)
        say(f"chose the learning rate {chosen:g}")

    scores = []
    with seeded(derive_seed(seed, "train")):
        fine_tuning = is_pretrained(network)
        if not fine_tuning:
            network.start_from(training[:START_SAMPLES].to(start_device(network)))
        trainer = Trainer(network, recipe, steps, seed, frozen)
        # A plug-in need not keep the constraints before it has taken a step.
        with contextlib.suppress(ConstraintError, DivergedError):
            before = validate()
            say(f"before training: validation {before} bit/s/Hz")
            if fine_tuning:
                trainer.record(_merit(before, recipe))
        try:
            while not trainer.finished:
                start = time.perf_counter()
                order = torch.randperm(len(training), generator=stream(seed, "order", trainer.epoch))
                batches = (training[batch] for batch in order.split(recipe.batch_size)[:steps])
                trainer.train_epoch(ready_batches(batches, device))
                scores.append(validate())
                trainer.record(_merit(scores[-1], recipe))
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


def _merit(score: Score, recipe: Training) -> float:
    """Return the mean of the utility that `recipe` trains for, by which epochs and learning rates are chosen."""
    if recipe.utility == "sum":
        return score.mean
    assert score.user_rates is not None
    return sum_of_logs(score.user_rates.double()).mean().item()


def _choose_rate(network: Network, training: Channels, held_out: Channels, recipe: Training, seed: int) -> float:
    """Return the learning rate for `auto`, from short trainings of copies of `network`."""
    short, samples = recipe.shortened(len(training))
    ladder = RateLadder(recipe)
    while rates := ladder.ask():
        for rate in rates:
            settings = short.at_rate(rate, is_held=True).model_dump()
            try:
                scores = train(deepcopy(network), training[:samples], held_out, seed=seed, progress=False, **settings)
                ladder.tell(rate, max(_merit(score, recipe) for score in scores))
            except DivergedError:
                ladder.tell(rate, None)
    return ladder.choice


def _split(network: Network, channels: Given, validation: Given | None) -> tuple[Channels, Channels]:
    def checked(given: Given, name: str) -> Channels:
        whole = map_tensors(as_channels(given, network.system, name), torch.detach)
        return in_precision_of(next(network.parameters()), whole)

    training = checked(channels, "channels")
    if validation is None:
        kept = max(0, len(training) - max(2, round(VALIDATION_SHARE * len(training))))
        return training[:kept], training[kept:]
    held_out = checked(validation, "validation")
    if share_channels(training[:: -(-len(training) // COMPARED_SAMPLES)], held_out[:COMPARED_SAMPLES]):
        warnings.warn("Some validation channels are training channels too, so their rates may flatter.", stacklevel=3)
    return training, held_out


def _frozen_modules(network: Network) -> set[str]:
    """Return the names of the modules that have parameters, none of which requires a gradient."""
    modules = network.named_modules()
    return {name for name, module in modules if {weight.requires_grad for weight in module.parameters()} == {False}}
