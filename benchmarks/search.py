"""Samplers and ASHA at equal cost, on the curves of search_curves.py: python search.py curves.jsonl [SEEDS]

The product's own search runs on the space of studies/search.yaml, one trial at a time. A trial gets the curve of the
nearest point of the lattice. For each budget of epochs, the winner is the best on validation data of the trials that
completed within it, and its test rate is reported.
"""

import json
import math
import sys
from pathlib import Path

import numpy as np

from pipeline.jobs.specs import TrainJob
from pipeline.results.statistics import Estimate, over_seeds
from pipeline.schedule.model import Model
from pipeline.schedule.search import CellSearch
from pipeline.storage.folder import Folder
from pipeline.storage.records import Epoch
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study

BUDGETS = (5, 10, 20, 30)
"""In whole trainings."""
METHODS = [(sampler, pruner) for pruner in ("none", "asha") for sampler in ("random", "qmc", "tpe")]


class NoFolder(Folder):
    """Every search is new, and leaves no journal."""

    def __init__(self):
        pass

    def read(self, name, kind):
        return None

    def write(self, name, value):
        pass


def distance(point, tuned):
    return sum(
        (math.inf if value != tuned[key] else 0) if isinstance(value, str) else math.log(value / tuned[key]) ** 2
        for key, value in point.items()
    )


def replay(search, lines, blank, epochs):
    """Yield the epochs spent so far and the line of each trial that completes."""
    spent = 0
    while spent < max(BUDGETS) * epochs:
        trial = search.ask()
        line = min(lines, key=lambda line: distance(line["point"], trial.tuned))
        record = blank.model_copy(update={"history": [], "status": line["status"]})
        for epoch, best in enumerate(np.maximum.accumulate(line["curve"]), 1):
            spent += 1
            rates = {"validation": best, "validation_ci95": 0, "objective": best}
            record.history.append(Epoch(epoch=epoch, loss=None, seconds=0, time=0, **rates))
            if epoch < epochs and search.report(trial.number, record):
                record.status = "pruned"
                break
        search.tell(trial.number, record, record)
        if record.status == "complete":
            yield spent, line


def winners(study, lines, sampler, pruner):
    """Return the winner's test rate for each budget."""
    settings = study.search.model_copy(update={"sampler": sampler, "pruner": pruner, "trials": 10_000})
    model = Model(Branch.roots(study)[0])
    blank = TrainJob(seed=study.seed, setup=model.setup, repeat=0).new_record()
    epochs = study.training.epochs
    complete = list(replay(CellSearch(model, None, settings, NoFolder()), lines, blank, epochs))
    within = ([line for spent, line in complete if spent <= budget * epochs] for budget in BUDGETS)
    return [max(found, key=lambda line: max(line["curve"]))["test"] for found in within]


def estimate(values):
    mean = Estimate(values.mean(), over_seeds(values))
    return f"{mean.mean:.3f} ± {mean.ci95:.3f}"


lines = [json.loads(line) for line in Path(sys.argv[1]).read_text().splitlines()]
study = load_study("search")
seeds = range(int(sys.argv[2]) if len(sys.argv) > 2 else 40)
tests = [line["test"] for line in lines if "test" in line]
print(f"{len(lines)} points, {len(tests)} complete. Test rates: median {np.median(tests):.3f}, best {max(tests):.3f}.")
rates = {
    method: np.array([winners(study.model_copy(update={"seed": seed}), lines, *method) for seed in seeds])
    for method in METHODS
}
print("sampler | pruner | test rate, and its lead over random search, after", BUDGETS, "trainings")
for method, found in rates.items():
    print(*method, *map(estimate, found.T), *map(estimate, (found - rates["random", "none"]).T), sep=" | ")
