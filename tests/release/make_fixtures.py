"""How each release's `stored-VERSION.tar.xz` and `interface-VERSION.json` were made. Never remake them with later code.

With a checkout of 88ea51b (0.1), e74e347 (0.2) or 8a91bae (0.3) on PYTHONPATH: python -P make_fixtures.py EMPTY_FOLDER
"""

import csv
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import torch
import typer

import hbf
from pipeline.cli import app
from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.study.load import load_study
from pipeline.study.schema import Study

HERE = Path(__file__).resolve().parent
VERSION = hbf.__version__.removesuffix(".0")
SMALL = {
    "system": {"array": [2, 2], "subcarriers": 4, "pilots": 2, "feedback_bits": 6},
    "data": {"train": 64, "validation": 32, "test": 32, "calibration": 32},
    "network": {"name": "paper", "width": 0.01},
    "training": {"epochs": 3, "batch_size": 32, "precision": "fp32"},
}
SPACE = {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}
STUDIES = {
    "searched": {
        "search": {"trials": 4, "grace_epochs": 1, "deterministic": True, "space": SPACE},
        "repeats": 2,
        "stages": [{"name": "quantized", "set": {"system.phase_bits": 2}}],
        "evaluate": {"system.snr_db": [0, 10]},
        "baselines": [{}, {"csi": "sw-omp", "feedback": "lloyd-max"}],
    },
    "own": {
        "channel": {"model": "file", "path": "imported"},
        "grid": {"network": [{"name": name, "hidden": 4} for name in ("mine.py:SharedMlp", "lab.net:SharedMlp")]},
    },
    "wrong": {
        "network": {"name": "structured", "hidden": 4},
        "training": SMALL["training"] | {"epochs": 1},
        "grid": {"channel.paths": [1, 2]},
        "stages": [{"name": "wider", "set": {"system.feedback_bits": 4, "channel.paths": 3}}],
    },
    "interrupted": {},
}
if VERSION == "0.2":
    FAST = {
        "data": SMALL["data"] | {"fresh": True},
        "network": {"name": "equivariant", "width": 0.05},
        "training": SMALL["training"] | {"recipe": "fast"},
    }
    CHAIN = {"csi": "delay-angle", "feedback": "relative", "precoder": "ascent"}
    STAGE = {"name": "noisier", "set": {"system.snr_db": 0, "training.epochs": 1}}
    del STUDIES["wrong"]
    STUDIES |= {"repeated": FAST | {"repeats": 3, "stages": [STAGE], "baselines": [CHAIN]}, "interrupted": FAST}
if VERSION == "0.3":
    SUBSPACES = {
        "network": {"name": "equivariant", "width": 0.05, "subspaces": True},
        "training": SMALL["training"] | {"recipe": "fast"},
    }
    CARRIED = {
        "network": {"name": "brittle.py:Brittle"},
        "search": {
            "trials": 15,
            "objective": ["mean", "flops"],
            "pruner": "none",
            "deterministic": True,
            "start": [{"network.hidden": 1}],
            "space": SPACE | {"network.hidden": {"values": [1, 2, 4]}},
        },
    }
    del STUDIES["wrong"]
    STUDIES |= {
        "own": {
            "channel": {"model": "file", "path": "imported"},
            "training": SMALL["training"] | {"epochs": 1},
            "variants": {"carried": CARRIED, "packaged": {"network": {"name": "lab.net:SharedMlp", "hidden": 4}}},
        },
        "variants": {
            "variants": {"Subspaces": SUBSPACES, "rival": {"training.epochs": 2}},
            "grid": {"channel.paths": [1, {"min": 1, "max": 3}]},
            "repeats": 2,
            "evaluate": {"channel.paths": [1, 3]},
            "baselines": [{"csi": "delay-angle", "feedback": "relative", "label": "chain"}],
        },
        "adaptive": {
            "data": SMALL["data"] | {"test": 128},
            "network": {"name": "mine.py:SharedMlp", "hidden": 2},
            "training": SMALL["training"] | {"epochs": 1},
            "grid": {"network.hidden": [2, 4]},
            "repeats": {"min": 2, "max": 5, "ci95": 1.0},
        },
        "interrupted": SUBSPACES,
    }
BRITTLE = '''"""A network that imports the file beside it, and diverges if it has one hidden unit."""

from mine import SharedMlp


class Brittle(SharedMlp):
    def loss(self, link, channels):
        return super().loss(link, channels) * (float("nan") if self.settings.hidden == 1 else 1)
'''


def command(*arguments):
    subprocess.run([sys.executable, "-m", "pipeline", *arguments], check=True)


def train_one_epoch(name):
    """Leave a checkpoint, as a killed run does."""
    from pipeline.schedule.scheduler import Scheduler
    from pipeline.storage.folder import Folder
    from pipeline.storage.store import Store

    folder = Folder(Store.at(f"runs/{name}"))
    scheduler = Scheduler(load_study(f"{name}.yaml"), folder)
    scheduler.start()
    context = Context(folder.store, Store.at("runs/_shards"), torch.device("cpu"))
    while (jobs := scheduler.take_ready())[0].kind == "shards":
        for job in jobs:
            scheduler.receive(next(execute(scheduler.begin(job), context)))
    next(execute(scheduler.begin(jobs[0]), context))


def train_one_epoch_in_0_1(name):
    from pipeline.folder import Folder
    from pipeline.schedule.board import Board

    from pipeline.schedule.expansion import Expansion
    from pipeline.storage import Store

    folder = Folder(Store.at(f"runs/{name}"))
    board = Board(folder.record, folder.save)
    Expansion(load_study(f"{name}.yaml"), board, folder)
    context = Context(folder.store, Store.at("runs/_shards"), torch.device("cpu"))
    while (job := board.take()).kind == "shards":
        board.update(next(execute(job.key, job.pack(), context)))
    next(execute(job.key, job.pack(), context))


def import_one_station():
    np.save("h.npy", hbf.make_channels(hbf.System(**SMALL["system"], users=1), 80).dense().numpy()[:, 0])
    command("import", "h.npy", "--out", "imported", "--axes", "user,subcarrier,antenna", "--array", "2x2")


def import_two_stations():
    users = hbf.make_channels(hbf.System(**SMALL["system"], users=1), 80).dense().numpy()
    np.save("h.npy", users.reshape(2, 40, *users.shape[2:]))
    layout = ("--axes", "bs,user,subcarrier,antenna", "--select", "bs=all", "--array", "2x2")
    command("import", "h.npy", "--out", "imported", *layout, "--split", "0.6,0.2,0.2")


def store_exports():
    """Keep the study's test channels on the import, and what a model of each kind does with the import's users."""
    command("channels", "own.yaml", "--split", "test", "--out", "channels.npz")
    for study, variant in [("own", "carried"), ("own", "packaged"), ("variants", "Subspaces")]:
        with Path("runs", study, "results.csv").open() as table:
            model = next(row["model"] for row in csv.DictReader(table) if row["train.variant"] == variant)
        command("precode", f"runs/{study}/{model}", "imported", "--out", f"{variant}.npz", "--trust-plugin")


def store_studies():
    example = Path(hbf.__path__[0]).parent / "examples/shared_mlp.py"
    Path("lab").mkdir()
    Path("lab/__init__.py").touch()
    for copy in ("mine.py", "lab/net.py"):
        shutil.copy(example, copy)
    if VERSION == "0.3":
        Path("brittle.py").write_text(BRITTLE)
        import_two_stations()
    else:
        import_one_station()
    for name, sections in STUDIES.items():
        Path(f"{name}.yaml").write_text(json.dumps(SMALL | sections, indent=1))
        if name != "interrupted":
            command("run", f"{name}.yaml")
    (train_one_epoch_in_0_1 if VERSION == "0.1" else train_one_epoch)("interrupted")
    command("run", "interrupted.yaml", "--out", "uninterrupted")
    shutil.copy("uninterrupted/results.csv", "uninterrupted.csv")
    shutil.rmtree("uninterrupted")
    Path("shards.json").write_text(json.dumps(sorted(path.name for path in Path("runs/_shards").iterdir())))


def slim(member):
    """Leave out what is large and can be made again: the shards, and the figures but those of the search."""
    picture = member.name.endswith((".png", ".pdf")) and "search-1" not in member.name
    if "_shards" in member.name or "__pycache__" in member.name or picture:
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def empty_large_files():
    """Empty the figures, and the MLflow models' copies of `hbf`, which are read only where none is installed."""
    for path in [*Path("runs").rglob("figures/*"), *Path("runs").rglob("hbf.zip")]:
        path.write_bytes(b"")


def pack():
    for page in Path().rglob("report.html"):
        page.write_text(re.sub(r'base64,[^"]*', "base64,", page.read_text()))
    with tarfile.open(HERE / f"stored-{VERSION}.tar.xz", "w:xz") as archive:
        archive.add(".", filter=slim)


def parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def interface():
    public = {name: getattr(hbf, name) for name in hbf.__all__}
    schema = Study.model_json_schema()
    return {
        "functions": {name: parameters(item) for name, item in public.items() if inspect.isfunction(item)},
        "classes": {
            name: sorted(member for member in vars(item) if not member.startswith(("_", "model_")))
            for name, item in public.items()
            if inspect.isclass(item)
        },
        "commands": {
            name: {parameter.opts[0]: repr(parameter.default) for parameter in action.params}
            for name, action in typer.main.get_command(app).commands.items()
        },
        "study": {
            name: {key: field.get("default") for key, field in section["properties"].items()}
            for name, section in (schema["$defs"] | {"Study": schema}).items()
            if not name.startswith("Mix")
        },
    }


def methods():
    """Return the parameters of the public classes' methods, which plug-ins call and override."""
    return {
        f"{name}.{member}": parameters(function)
        for name in hbf.__all__
        if inspect.isclass(item := getattr(hbf, name))
        for member, function in vars(item).items()
        if inspect.isfunction(function) and not member.startswith(("_", "model_"))
    }


def columns():
    """Return the columns of each CSV file that any of the studies wrote, by its path in a study's folder."""
    found = {}
    for name in STUDIES:
        folder = Path("runs", name)
        for path in sorted(folder.rglob("*.csv")):
            with path.open() as table:
                found.setdefault(str(path.relative_to(folder)), {}).update(dict.fromkeys(next(csv.reader(table))))
    return {path: list(names) for path, names in sorted(found.items())}


if __name__ == "__main__":
    torch.set_num_threads(1)
    offered = interface()
    os.chdir(sys.argv[1])
    store_studies()
    if VERSION == "0.3":
        store_exports()
        empty_large_files()
        offered |= {"methods": methods(), "columns": columns()}
    (HERE / f"interface-{VERSION}.json").write_text(json.dumps(offered, indent=1) + "\n")
    pack()
