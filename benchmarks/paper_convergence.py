"""Train the full-width paper network for the first epochs of the paper's schedule and print its rates.

python -m benchmarks.paper_convergence fdd --epochs 10
"""

import argparse
import time
from pathlib import Path

import torch

from hbf.link.scoring import score
from hbf.seeds import stream
from hbf.settings.channel import Sparse
from hbf.settings.network import Paper
from hbf.settings.system import System
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults

SYSTEMS = {"fdd": System(feedback_bits=32), "tdd": System(duplex="tdd", pilots=2)}
BATCH = 512
"""The authors' log has batches of this size."""
VALIDATION_SAMPLES = 4096
TEST_SAMPLES = 20_480


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("duplex", choices=SYSTEMS)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--samples", type=int, default=204_800)
    parser.add_argument("--checkpoint", type=Path, help="save here after each epoch, and resume from it")
    args = parser.parse_args()
    apply_defaults()

    system = SYSTEMS[args.duplex]
    # The paper's learning rate does not decay before epoch 100.
    recipe = Training(epochs=args.epochs, batch_size=BATCH, schedule="constant", compile=True)
    model = Sparse().build(system)
    train, validation, test = (
        model.draw(samples, stream(split))
        for split, samples in (("train", args.samples), ("validation", VALIDATION_SAMPLES), ("test", TEST_SAMPLES))
    )

    torch.manual_seed(0)
    network = Paper().build(system)
    trainer = Trainer(network, recipe, args.samples // recipe.batch_size)
    if args.checkpoint and args.checkpoint.exists():
        trainer.load_state_dict(torch.load(args.checkpoint, weights_only=True))
    while not trainer.finished:
        start = time.perf_counter()
        order = torch.randperm(len(train), generator=stream("order", trainer.epoch))
        loss = trainer.train_epoch(train[order].split(recipe.batch_size))
        seconds = time.perf_counter() - start
        result = score(network, validation)
        trainer.record(result.mean)
        print(f"epoch {trainer.epoch}: training {-loss:.2f}, validation {result}, {seconds:.0f} s", flush=True)
        if args.checkpoint:
            torch.save(trainer.state_dict(), args.checkpoint)
    network.load_state_dict(trainer.best_weights)
    print(f"test, with the weights of epoch {trainer.best_epoch}: {score(network, test, seed=1)}")


if __name__ == "__main__":
    main()
