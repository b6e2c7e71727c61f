"""Train a lattice over the space of studies/search.yaml to the end.

python -m benchmarks.search_curves curves.jsonl

Each line has a point, its validation curve and its test rate. It goes on where it stopped. search.py replays the file.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.storage.store import Store
from pipeline.study.load import load_study
from pipeline.study.schema import Study, cross

STUDY = "search"
STEPS = {"training.learning_rate": 7, "training.pilot_rate_factor": 3, "network.width": 3}
TEST_SAMPLES = 2048


def lattice_of(study: Study) -> dict[str, list[Any]]:
    """Return the values of each searched key. A range has `STEPS` of them, evenly on a logarithmic scale."""
    lattice = {}
    for key, dimension in study.space.items():
        if dimension.values:
            lattice[key] = list(dimension.values)
        else:
            assert dimension.min is not None
            assert dimension.max is not None
            lattice[key] = np.geomspace(dimension.min, dimension.max, STEPS[key]).tolist()
    return lattice


def line_of(study: Study, point: dict[str, Any], context: Context) -> dict[str, Any]:
    """Train at `point`, and test the model if the training completes."""
    setup = study.changed(point)
    *_, training = execute(TrainJob(seed=study.seed, setup=setup, repeat=0).new_record(), context)
    line = {"point": point, "status": training.status, "curve": [epoch.validation for epoch in training.history]}
    if training.status != "complete":
        return line
    job = ScoreJob(
        seed=study.seed, condition=setup.condition, samples=TEST_SAMPLES, model=training.key, network=setup.network
    )
    *_, test = execute(job.new_record(), context)
    return line | {"test": test.sum_rate}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("curves", type=Path)
    path = parser.parse_args().curves
    torch.set_num_threads(1)
    study = load_study(STUDY)
    done = len(path.read_text().splitlines()) if path.exists() else 0
    with tempfile.TemporaryDirectory() as scratch:
        context = Context(Store(scratch), Store(scratch) / "shards", torch.device("cpu"))
        for point in cross(lattice_of(study))[done:]:
            line = line_of(study, point, context)
            with path.open("a") as file:
                print(json.dumps(line), file=file)


if __name__ == "__main__":
    main()
