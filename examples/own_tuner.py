"""Tune a network in a loop of your own, with Ray Tune's stock Tuner, OptunaSearch and ASHA."""

import argparse
import tempfile
from pathlib import Path

import ray
import torch
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

import hbf

SYSTEM = hbf.System(array=(4, 4), subcarriers=8, pilots=4, feedback_bits=16)
EPOCHS = 6


def trial(config: dict[str, float], samples: int) -> None:
    """Train one network. Each epoch reports its validation rate, with the model that has it."""
    torch.set_num_threads(1)
    network = hbf.make_network(SYSTEM, name="equivariant", width=config["width"])

    def report(epoch: int, validation: hbf.Score) -> None:
        with tempfile.TemporaryDirectory() as folder:
            hbf.save_model(network, Path(folder, "model.pt"))
            tune.report({"rate": validation.mean}, checkpoint=tune.Checkpoint.from_directory(folder))

    channels = hbf.make_channels(SYSTEM, samples, seed=1)
    recipe = {"recipe": "fast", "epochs": EPOCHS, "batch_size": 128, "learning_rate": config["learning_rate"]}
    hbf.train(network, channels, on_epoch=report, progress=False, **recipe)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--samples", type=int, default=4096)
    arguments = parser.parse_args()

    ray.init(address="local", include_dashboard=False)
    tuner = tune.Tuner(
        tune.with_parameters(trial, samples=arguments.samples),
        param_space={"width": tune.choice([0.25, 0.5, 1]), "learning_rate": tune.loguniform(1e-3, 3e-2)},
        tune_config=tune.TuneConfig(
            metric="rate",
            mode="max",
            search_alg=OptunaSearch(seed=0),
            scheduler=ASHAScheduler(max_t=EPOCHS, grace_period=2),
            num_samples=arguments.trials,
        ),
        run_config=tune.RunConfig(storage_path=str(Path("ray-results").resolve()), verbose=0),
    )
    best = tuner.fit().get_best_result()
    with best.get_best_checkpoint("rate", "max").as_directory() as folder:
        network = hbf.load_model(Path(folder, "model.pt"))
    hbf.save_model(network, "tuned.pt")
    # The validation rate chose the winner, so it is too high. New channels give an honest one.
    rate = hbf.score(network, hbf.make_channels(SYSTEM, 2048, seed=2))
    print(f"Best: {best.config}. Test rate: {rate} bit/s/Hz. Wrote tuned.pt.")


if __name__ == "__main__":
    main()
