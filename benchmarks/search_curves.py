"""Train a lattice over the space of studies/search.yaml to the end: python search_curves.py curves.jsonl

Each line has a point, its validation curve and its test rate. It goes on where it stopped. search.py replays the file.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.storage.store import Store
from pipeline.study.load import load_study
from pipeline.study.schema import cross

STEPS = {"training.learning_rate": 7, "training.pilot_rate_factor": 3, "network.width": 3}

torch.set_num_threads(1)
study = load_study("search")
lattice = {
    key: dimension.values or np.geomspace(dimension.min, dimension.max, STEPS[key]).tolist()
    for key, dimension in study.space.items()
}
path = Path(sys.argv[1])
done = len(path.read_text().splitlines()) if path.exists() else 0
with tempfile.TemporaryDirectory() as scratch:
    context = Context(Store(scratch), Store(scratch) / "shards", torch.device("cpu"))
    for point in cross(lattice)[done:]:
        setup = study.changed(point)
        *_, training = execute(TrainJob(seed=study.seed, setup=setup, repeat=0).new_record(), context)
        line = {"point": point, "status": training.status, "curve": [epoch.validation for epoch in training.history]}
        if training.status == "complete":
            job = ScoreJob(
                seed=study.seed, condition=setup.condition, samples=2048, model=training.key, network=setup.network
            )
            *_, test = execute(job.new_record(), context)
            line["test"] = test.sum_rate
        with path.open("a") as file:
            print(json.dumps(line), file=file)
