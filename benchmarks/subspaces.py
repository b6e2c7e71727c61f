"""Sum rates of `equivariant` with and without `subspaces`, beside the classical chain and NR eType II.

python -m benchmarks.subspaces [--site examples/factory] [--only CDL-C]

All methods of a column have the same pilots, bits, test channels and noise. An interval is 95%, and covers both the
seeds and the test samples. The site is an imported folder; see docs/own-data.md.
"""

import argparse
import time
from typing import Any, NamedTuple

import torch

import hbf
from benchmarks.tables import mean_rate, print_header, print_row
from hbf.training.train import START_SAMPLES
from pipeline.common.defaults import apply_defaults

SEEDS = (11, 12, 13)
"""The design was tuned on other seeds, and on other channels than those of `TEST_SEED`."""
TEST_SEED = 100
VALIDATION_SEED = 101
TEST_SAMPLES = 4096
VALIDATION_SAMPLES = 1024
SUBSPACE_SAMPLES = 51_200
BUDGETS = ((8, 32), (16, 64))
"""These are pairs of Q and B."""
DESIGNED: dict[str, Any] = {"csi": "delay-angle", "pilots": "designed"}
ONE_PATH: dict[str, Any] = {"csi": "sw-omp", "feedback": "relative", "max_paths": 1, "precoder": "ascent"}
CHAINS = (
    DESIGNED | {"feedback": "relative", "precoder": "ascent"},
    ONE_PATH,
    ONE_PATH | {"pilots": "designed"},
)
CODEBOOKS = (DESIGNED | {"feedback": "nr-etype2"}, {"csi": "sw-omp", "feedback": "nr-etype2"})


class Scene(NamedTuple):
    label: str
    channel: dict[str, Any]
    priors: tuple[str, ...]
    """The baselines try each of these."""
    plain_samples: int
    plain_epochs: int
    """Without `subspaces`, the network passes this many times over `plain_samples` channels."""

    def draw(self, system: hbf.System, samples: int, seed: int, split: str) -> hbf.Channels:
        of_site = {"split": split} if self.channel["model"] == "file" else {}
        return hbf.make_channels(system, samples, seed, **self.channel, **of_site)


SYNTHETIC = (
    Scene("CDL-C", {"model": "cdl", "profile": "C"}, ("paper", "channel"), 51_200, 2),
    Scene("Sparse", {"model": "sparse"}, ("paper",), 409_600, 1),
)


def best_baseline(system: hbf.System, forms: tuple[dict[str, Any], ...], scene: Scene, validation: hbf.Channels) -> Any:
    """Return the calibrated form and prior with the best validation rate."""
    baselines = [hbf.make_baseline(system, **form, prior=prior) for form in forms for prior in scene.priors]
    for baseline in baselines:
        baseline.calibrate(validation)
    return max(baselines, key=lambda baseline: hbf.score(baseline, validation).mean)


def fitted(system: hbf.System, channels: hbf.Channels, seed: int) -> hbf.Network:
    """Return the network with `subspaces` as it is before its first step."""
    network = hbf.make_network(system, seed, name="equivariant", subspaces=True)
    torch.manual_seed(seed)
    network.start_from(channels[:START_SAMPLES])
    network.transfer(network.state_dict())  # so that `hbf.train` goes on from this fit, and does not repeat it
    return network


def column(scene: Scene, system: hbf.System) -> dict[str, str]:
    """Return the texts of one column, by the label of their row."""
    validation = scene.draw(system, VALIDATION_SAMPLES, VALIDATION_SEED, "validation")
    test = scene.draw(system, TEST_SAMPLES, TEST_SEED, "test")
    return network_rows(scene, system, validation, test) | baseline_rows(scene, system, validation, test)


def baseline_rows(scene: Scene, system: hbf.System, validation: hbf.Channels, test: hbf.Channels) -> dict[str, str]:
    """Return the test rate of the best baseline of each kind."""
    baselines = {
        "Classical chain": best_baseline(system, CHAINS, scene, validation),
        "NR eType II": best_baseline(system, CODEBOOKS, scene, validation),
        "Perfect CSI with PCA-HB": hbf.make_baseline(system),
    }
    return {row: mean_rate([hbf.score(baseline, test)]) for row, baseline in baselines.items()}


def network_rows(scene: Scene, system: hbf.System, validation: hbf.Channels, test: hbf.Channels) -> dict[str, str]:
    """Train the network with and without the setting for each seed, and return the rates and their differences."""
    untrained, trained, plain, seconds, plain_seconds = [], [], [], [], []
    for seed in SEEDS:
        recipe: dict[str, Any] = {"seed": seed, "progress": False, "recipe": "fast"}
        start = time.process_time()
        channels = scene.draw(system, SUBSPACE_SAMPLES, seed, "train")
        network = fitted(system, channels, seed)
        untrained.append(hbf.score(network, test))
        hbf.train(network, channels, validation, epochs=1, batch_size=128, **recipe)
        seconds.append(time.process_time() - start)
        trained.append(hbf.score(network, test))

        start = time.process_time()
        channels = scene.draw(system, scene.plain_samples, seed, "train")
        network = hbf.make_network(system, seed, name="equivariant")
        hbf.train(network, channels, validation, epochs=scene.plain_epochs, **recipe)
        plain_seconds.append(time.process_time() - start)
        plain.append(hbf.score(network, test))

    return {
        "With `subspaces`": mean_rate(trained),
        "With `subspaces`, fitted but untrained": mean_rate(untrained),
        "Without": mean_rate(plain),
        "Added by training": mean_rate([after - before for after, before in zip(trained, untrained, strict=True)]),
        "Added by the setting": mean_rate([ours - theirs for ours, theirs in zip(trained, plain, strict=True)]),
        "Most core-seconds, with and without": f"{max(seconds):.0f}, {max(plain_seconds):.0f}",
    }


def print_table(scene: Scene) -> None:
    columns = [column(scene, hbf.System(pilots=pilots, feedback_bits=bits)) for pilots, bits in BUDGETS]
    print_header(scene.label, *(f"Q = {pilots}, B = {bits}" for pilots, bits in BUDGETS))
    for row in columns[0]:
        print_row(row, *(texts[row] for texts in columns))
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--site", help="an imported folder, to measure besides the synthetic channels")
    parser.add_argument("--only", default="", help="run the channels whose label holds this text")
    args = parser.parse_args()
    apply_defaults()
    torch.set_num_threads(1)
    scenes = list(SYNTHETIC)
    if args.site:
        scenes.append(Scene("Site", {"model": "file", "path": args.site}, ("paper", "channel"), 51_200, 5))
    for scene in scenes:
        if args.only in scene.label:
            print_table(scene)


if __name__ == "__main__":
    main()
