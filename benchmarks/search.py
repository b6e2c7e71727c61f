"""Samplers, ASHA and parallel workers, on the curves of search_curves.py.

python -m benchmarks.search curves.jsonl [SEEDS]

The product's own search runs on the space of studies/search.yaml, and a trial gets the curve of the nearest point of
the lattice. The winner is the best on validation data of the trials that completed. Its test rate is reported for each
budget of epochs on one worker, and for the study's trials on several. The best of those curves lie on a plateau that
any sampler finds, so the workers are also compared on made-up curves with one narrow peak.
"""

import argparse
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.search_curves import STUDY
from hbf.seeds import derive_seed
from pipeline.jobs.specs import TrainJob
from pipeline.results.statistics import Estimate, over_seeds
from pipeline.schedule.model import Model
from pipeline.schedule.search import ModelSearch
from pipeline.storage.folder import Folder
from pipeline.storage.records import Epoch, Record
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study
from pipeline.study.schema import Study

BUDGETS = (5, 10, 20, 30)
"""In whole trainings."""
METHODS = [(sampler, pruner) for pruner in ("none", "asha") for sampler in ("random", "qmc", "tpe")]
WORKERS = (1, 8, 16)
PEAK = {"training.learning_rate": 1e-2, "training.pilot_rate_factor": 5, "network.width": 0.6}
SEED_SPREAD = 0.02

Point = dict[str, Any]
"""The values of the searched keys."""
Line = dict[str, Any]
"""A line of the file of curves: a point, its status, its validation curve and its test rate."""
Landscape = Callable[[Point], Line]


class NoFolder(Folder):
    """Every search is new, and leaves no journal."""

    def __init__(self) -> None:
        pass

    def read(self, name: str, kind: Any) -> None:
        return None

    def write(self, name: str, value: Any) -> None:
        pass


def distance(point: Point, tuned: Point) -> float:
    return sum(
        (math.inf if value != tuned[key] else 0) if isinstance(value, str) else math.log(value / tuned[key]) ** 2
        for key, value in point.items()
    )


def nearest(lines: list[Line], tuned: Point) -> Line:
    return min(lines, key=lambda line: distance(line["point"], tuned))


def one_peak(epochs: int, tuned: Point) -> Line:
    """Return a made-up line. The rate falls from 10 with the distance from the peak, and a seed adds luck."""
    luck = np.random.default_rng(derive_seed(str(tuned))).normal(0, SEED_SPREAD)
    missed = distance(PEAK, {key: tuned[key] for key in PEAK}) / 4 + (tuned["training.optimizer"] == "adam")
    rate = 10 * math.exp(-missed / 10)
    return {"status": "complete", "test": rate, "curve": [(rate + luck) * n / (n + 2) for n in range(1, epochs + 1)]}


def train(search: ModelSearch, number: int, line: Line, blank: Record, epochs: int) -> Iterator[Line | None]:
    """Report a trial's curve to its search. Yield after each epoch: None, and at last the line if it completes."""
    record = blank.model_copy(update={"history": [], "status": line["status"]})
    for epoch, best in enumerate(np.maximum.accumulate(line["curve"]), 1):
        rates = {"validation": best, "validation_ci95": 0, "objective": best}
        record.history.append(Epoch(epoch=epoch, loss=None, seconds=0, time=0, **rates))
        if epoch == epochs:
            break
        if search.report(number, record):
            record.status = "pruned"
            break
        yield None
    search.tell(number, record, record)
    yield line if record.status == "complete" else None


def replay(study: Study, landscape: Landscape, workers: int, **changes: Any) -> Iterator[Line | None]:
    """Yield what `train` does, epoch by epoch, as the workers take turns."""
    assert study.search is not None
    model = Model(Branch.roots(study)[0])
    blank = TrainJob(seed=study.seed, setup=model.setup, repeat=0).new_record()
    search = ModelSearch(model, None, study.search.model_copy(update=changes), NoFolder())

    def work() -> Iterator[Line | None]:
        while search.on_offer and (trial := search.ask()):
            yield from train(search, trial.number, landscape(trial.tuned), blank, study.training.epochs)

    idle: Line = {}
    for turn in itertools.zip_longest(*(work() for _ in range(workers)), fillvalue=idle):
        yield from (outcome for outcome in turn if outcome is not idle)


def winner(outcomes: Iterable[Line | None]) -> float:
    return max(filter(None, outcomes), key=lambda line: max(line["curve"]))["test"]


def by_budget(study: Study, landscape: Landscape, sampler: str, pruner: str) -> list[float]:
    """Return the winner's test rate for each budget."""
    epochs = study.training.epochs
    endless = replay(study, landscape, 1, sampler=sampler, pruner=pruner, trials=10_000)
    outcomes = list(itertools.islice(endless, max(BUDGETS) * epochs))
    return [winner(outcomes[: budget * epochs]) for budget in BUDGETS]


def by_workers(study: Study, landscape: Landscape, sampler: str) -> list[float]:
    """Return the winner's test rate for each number of workers."""
    return [winner(replay(study, landscape, workers, sampler=sampler)) for workers in WORKERS]


def estimate(values: np.ndarray) -> str:
    mean = Estimate(values.mean(), over_seeds(values))
    return f"{mean.mean:.3f} ± {mean.ci95:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("curves", type=Path)
    parser.add_argument("seeds", type=int, nargs="?", default=40)
    args = parser.parse_args()
    lines = [json.loads(line) for line in args.curves.read_text().splitlines()]
    study = load_study(STUDY)
    assert study.search is not None
    studies = [study.model_copy(update={"seed": seed}) for seed in range(args.seeds)]
    tests = [line["test"] for line in lines if "test" in line]
    print(
        f"{len(lines)} points, {len(tests)} complete. Test rates: median {np.median(tests):.3f}, best {max(tests):.3f}."
    )

    real = partial(nearest, lines)
    rates = {method: np.array([by_budget(study, real, *method) for study in studies]) for method in METHODS}
    print("sampler | pruner | test rate, and its lead over random search, after", BUDGETS, "trainings")
    for method, found in rates.items():
        print(*method, *map(estimate, found.T), *map(estimate, (found - rates["random", "none"]).T), sep=" | ")

    print(f"test rate after {study.search.trials} trials with ASHA, on", WORKERS, "workers")
    for curves, landscape in {"real": real, "one peak": partial(one_peak, study.training.epochs)}.items():
        random, tpe = (np.array([by_workers(item, landscape, name) for item in studies]) for name in ("random", "tpe"))
        for name, found in {"random": random, "tpe": tpe, "tpe less random": tpe - random}.items():
            print(curves, name, *map(estimate, found.T), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
