import json
import re

import pytest

from pipeline.report.outputs import write_outputs
from pipeline.results.completeness import unfinished
from pipeline.study.extending import shipped_studies
from pipeline.study.load import load_study
from tests.pipeline.support import run_inline


def shrunk(name, profile):
    """The study's own methods, stages and keys, with two values of each axis and tiny sizes."""
    study = load_study(name, profile=profile)
    changes = [f"repeats={min(study.seed_counts[0], 1)}"]
    changes += [f"evaluate.{key}={json.dumps(values[:2])}" for key, values in study.evaluate.items()]
    for variant, member in study.members().items():
        changes += [f"variants.{variant}.{change}" if variant else change for change in shrinking(member)]
    return load_study(name, changes, profile)


def shrinking(study):
    changes = [
        "system.array=[4, 2]",
        "system.subcarriers=4",
        "data={train: 16, validation: 8, test: 8, calibration: 16}",
        "training.epochs=1",
        "training.batch_size=8",
    ]
    axes = {"grid": study.grid} | {f"stages.{stage.name}.grid": stage.grid for stage in study.stages}
    for section, values_by_key in axes.items():
        for key, values in values_by_key.items():
            kept = values if key.startswith("network") and key != "network.width" else values[:2]
            if key == "network":
                kept = [network | {"width": 0.02} for network in kept]
            changes.append(f"{section}.{key}={json.dumps(kept)}")
    for stage in study.stages:
        if stage.set.get("training.epochs"):
            changes.append(f"stages.{stage.name}.set.training.epochs=1")
        for section, small in (("training", {"epochs": 1, "batch_size": 8}), ("network", {"width": 0.02})):
            if section in stage.set:
                changes.append(f"stages.{stage.name}.set.{section}={json.dumps(stage.set[section] | small)}")
    changes += ["search.trials=2"] if study.search else []
    return changes + ([] if {*study.grid, *study.space} & {"network", "network.width"} else ["network.width=0.02"])


def with_each_profile():
    for name in shipped_studies():
        for profile in [None, *load_study(name, check=False).profiles]:
            yield pytest.param(name, profile, id="-".join(filter(None, [name, profile])))


@pytest.mark.slow
def test_the_list_starts_with_the_four_questions_and_has_every_study(cli):
    listing = cli("list")
    assert re.findall(r"^  (\S+) ", listing, re.MULTILINE)[:4] == ["width", "paths", "snr-mix", "phase-fdd"]
    assert sorted(re.findall(r"^  (\S+) ", listing, re.MULTILINE)) == sorted(shipped_studies())
    assert len(re.findall(r"--profile small: \d+ minutes", listing.partition("More studies")[0])) == 4


def test_a_copy_of_a_shipped_study_finds_the_files_that_it_extends(cli, tmp_path):
    cli("init", tmp_path / "mine.yaml", "--from", "paths")
    assert load_study(str(tmp_path / "mine.yaml"), profile="small") == load_study("paths", profile="small")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "profile"), list(with_each_profile()))
def test_a_shipped_study_plans(name, profile, cli, tmp_path):
    flags = ["--profile", profile] if profile else []
    plan = cli("plan", name, "--no-probe", "--out", tmp_path, "--set", "resources.cpus=1", *flags)
    assert "total" in plan
    assert "warning" not in plan.replace("warning: trainings may need", ""), "only this machine's memory may be short"


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_studies())
def test_a_shipped_study_runs(name, tmp_path, quick_study):
    """The small profile is the one that a new user runs."""
    profile = "small" if "small" in load_study(name, check=False).profiles else None
    folder, _ = run_inline(shrunk(name, profile), tmp_path)
    manifest, records = folder.contents()
    assert [(entry.name, record.error) for entry, record in unfinished(manifest, records)] == []
    files = write_outputs(folder, manifest, records).files
    reported = {entry.key for entry in manifest.entries if entry.kind == "score" and not entry.aside}
    assert files["results.csv"].count(b"\n") > len(reported) > 0
    assert b"sum rate" in files["report.html"].lower()
