"""Studies of random shapes with planted truths. Whatever the shape, the findings say what was asked, and no more.

Each setting adds its own amount to the rate. What differs within a pair is read from the jobs that made its rates.
"""

import itertools
import json
import os
import random
import zlib

import numpy as np
import pytest

from pipeline.common.phrases import key_words, phrase
from pipeline.common.text import flatten, show_settings
from pipeline.report.changes import change_names
from pipeline.report.joined import join
from pipeline.results.effects import AxisChange, StageChange
from pipeline.results.rivals import Rivalry
from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import tiny_study

STUDIES = 14 * int(os.environ.get("HBF_FUZZ_FACTOR", "1"))
ONE_TRAINS_WHAT_THE_OTHER_EVALUATES = 29
"""The seed of two joined studies of a kind that the first seeds lack."""
TOLERANCE = 0.04
"""A finding's noise is 0.007."""
SEARCHED = "training.weight_decay"
PLUGIN = """
from hbf.networks.paper import PaperNetwork
from hbf.settings.network import Paper


class Net(PaperNetwork):
    class Settings(Paper):
        implementation = None
        name: str
        flavour: int = {number}
"""
NETWORKS = [{"name": "equivariant"}, {"name": "paper"}, {"name": "v1.py:Net"}, {"name": "v2.py:Net"}]
AXES = {
    "network.width": [0.01, 0.02, 0.04],
    "training.learning_rate": [1e-3, 1e-2],
    "training.epochs": [1, 2],
    "channel.paths": [1, {"min": 1, "max": 3}],
    "system.snr_db": [0, 10],
    "system.feedback_bits": [4, 6],
}
CHANGES = {
    "system.phase_bits": [None, 2],
    "training.epochs": [1, 3],
    "training.learning_rate": [1e-4, 1e-2],
    "impairments.aging": [0.0, 0.1],
    "channel.paths": [3, 4],
    "network.subspaces": [False, True],
}
TESTS = {"system.snr_db": [0, 10], "channel.paths": [2, 5], "impairments.jitter_deg": [0, 2]}


def some_of(choices, most, draw):
    return {key: choices[key] for key in draw.sample(list(choices), draw.randint(0, most))}


def random_stages(draw, *, has_subspaces):
    changes = {key: values for key, values in CHANGES.items() if has_subspaces or key != "network.subspaces"}
    stages = []
    for name in ["tuned", "again"][: draw.randint(0, 2)]:
        grid = some_of(changes, 2 - len(stages), draw)
        given = {key: values[-1] for key, values in some_of(changes, 2, draw).items() if key not in grid}
        source = draw.choice(["pretrain", "scratch", *(stage["name"] for stage in stages)])
        stages.append({"name": name, "from": source, "grid": grid, "set": given})
    return stages


def random_sections(draw):
    networks = [network | {"width": 0.02} for network in draw.sample(NETWORKS, draw.randint(1, 3))]
    sections = {"network": networks[0], "grid": some_of(AXES, 2, draw), "evaluate": some_of(TESTS, 1, draw)}
    has_subspaces = [network["name"] for network in networks] == ["equivariant"]
    sections["stages"] = random_stages(draw, has_subspaces=has_subspaces)
    if has_subspaces and draw.random() < 0.5:
        sections["grid"] = some_of(AXES, 1, draw) | {"network.subspaces": [False, True]}
    if len(networks) > 1 and draw.random() < 0.3:
        sections["grid"] = some_of(AXES, 1, draw) | {"network": networks}
    elif len(networks) > 1:
        names = draw.sample(["mine", "mine tuned", "chain", "Another"], len(networks))
        sections["variants"] = {name: {"network": network} for name, network in zip(names, networks, strict=True)}
        sections["variants"][names[-1]] |= {"grid": some_of(AXES, 1, draw)} if draw.random() < 0.5 else {}
        sections["variants"][names[0]] |= {"data.test": 64} if draw.random() < 0.2 else {}
    if draw.random() < 0.25:
        sections["search"] = {"trials": 2, "space": {SEARCHED: {"values": [0.1, 0.2]}}}
    baselines = [{"csi": "sw-omp", "feedback": "lloyd-max", "label": "chain"}, {}]
    return sections | {"baselines": baselines[: draw.randint(0, 2)]}


def settings_of(job):
    """Return all the settings of a training or of a test's condition, from the validated classes."""
    sections = job.setup if hasattr(job, "setup") else job.condition
    values = flatten({name: section.model_dump(mode="json") for name, section in sections})
    if "network.name" in values:
        values["network.subspaces"] = getattr(job.setup.network, "subspaces", False)
    return values


def worth(*setting):
    """Return an amount from 0 to 1 that is a setting's own."""
    return zlib.crc32(json.dumps(setting).encode()) % 1000 / 1000


class Truth:
    """Plants the rates, and remembers the jobs behind each."""

    def __init__(self, study_number):
        self.jobs = {}
        self.offset = study_number

    def __call__(self, training, test):
        rate = self.offset + sum(worth("tested", *item) for item in settings_of(test).items())
        if training:
            rate += sum(worth("trained", *item) for item in settings_of(training).items() if item[0] != SEARCHED)
            rate += 0.5 * bool(training.parent)
        self.jobs[test.key] = (training, test, rate)
        return rate


def without_later_defaults(setup):
    """Return a stored setup without the keys that the first release lacked, as far as they are off."""
    later = ("warmup", "optimizer", "clip", "recipe", "align", "azimuth_deg", "elevation_deg")
    sections = {name: {key: value for key, value in own.items() if key not in later} for name, own in setup.items()}
    if not any(sections["impairments"].values()):
        del sections["impairments"]
    return sections


def store_as_released(folder, release):
    """Rewrite the first trainings and the manifest as an earlier release had them."""
    manifest, records = folder.contents()
    for record in records.values():
        if record.job.setup and not record.job.parent and release == 1:
            data = json.loads(record.model_dump_json())
            data["job"]["setup"] = without_later_defaults(data["job"]["setup"])
            folder.write(f"records/{record.key}", type(record).model_validate(data))
    for entry in manifest.entries:
        for values in (entry.cell, entry.axes, entry.train):
            if values.get("network.subspaces") is False:
                values["network.subspaces"] = None
    folder.write("manifest", manifest.model_copy(update={"format": 2 if release < 3 else 3}))


def plant_random_study(folder, number, draw):
    folder.mkdir()
    for version in (1, 2):
        (folder / f"v{version}.py").write_text(PLUGIN.format(number=version))
    study = tiny_study(folder, name=f"study-{number}", **random_sections(draw))
    truth = Truth(number)
    hopeless = draw.random() < 0.2

    def ending(training):
        return "diverged" if hopeless and training.setup.training.learning_rate == 1e-2 else None

    planted = plant(study, folder / "out", truth, ending=ending)
    if release := draw.choice([None, 1, 2, 3]):
        store_as_released(planted, release)
    return study, planted, truth


def jobs_of(result, truths):
    return truths[result.store.uri].jobs[result.repeats[0].record.key]


def check_names_all_that_differs(finding, name, truths):
    for ours, theirs in finding.pairs:
        for our_job, their_job in zip(jobs_of(ours, truths)[:2], jobs_of(theirs, truths)[:2], strict=True):
            if our_job is None:
                continue
            new, old = settings_of(our_job), settings_of(their_job)
            for key in (key for key in new if new[key] != old[key]):
                if key == "training.epochs" and isinstance(finding.change, StageChange):
                    assert f"{new[key]} more epoch" in name or f"{new[key]} epoch" in name
                elif key == SEARCHED:
                    assert f"searched {key_words(key)}" in name
                else:
                    assert phrase(key, new[key]) in name or phrase(key, old[key]) in name, (key, name)


def check_all_that_was_asked(study, subject, joined_as):
    """Each axis, stage and rival has a finding for each network, or a note names what is missing."""
    answer = subject.answer
    notes = " ".join(subject.caveats)
    for variant, member in study.members().items():
        models = [model for model in answer.described if model.learned and joined_as in model.method.name]
        methods = {model.method for model in models if variant in (None, *model.method.answers_to)}
        assert len(methods) == len(member.grid.get("network", [None]))
        for method in methods:
            changes = [finding.change for finding in answer.effects if finding.method == method]
            of_axes = [change for change in changes if isinstance(change, AxisChange)]
            of_stages = [change for change in changes if isinstance(change, StageChange)]
            stages = {side.stage for change in of_stages for side in (change.treatment, change.other) if side}
            has_all = {stage.name for stage in member.stages} == stages
            for key, values in member.grid.items():
                found = {
                    json.dumps(change.value) for change in of_axes if change.key == key and change.where != "testing"
                }
                has_all &= key == "network" or len(found) == len(values) - 1
            for key in member.evaluate.keys() - member.grid.keys() - {"system.snr_db"}:
                has_all &= any(change.key == key for change in of_axes)
            assert has_all or "none of their seeds gave a result" in notes, (method, changes)
    met = {result.model.method for gap in answer.gaps for result in gap.pairs[0]}
    for method in answer.by_method.keys() - met - {answer.focus}:
        assert f"{method.name}" in notes.partition("No finding sets")[2] or not answer.focus.learned


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*range(STUDIES), ONE_TRAINS_WHAT_THE_OTHER_EVALUATES}))
def test_the_findings_of_a_random_study_are_its_planted_truths(tmp_path, seed):
    draw = random.Random(seed)
    planted = [plant_random_study(tmp_path / str(number), number, draw) for number in range(1 + (seed % 5 == 4))]
    truths = {folder.store.uri: truth for _, folder, truth in planted}
    folders = [folder for _, folder, _ in planted]
    subject = join(folders)[0] if len(folders) > 1 else subject_of(folders[0])
    answer = subject.answer

    names = change_names(answer)
    rows = [(finding.method.name, name, show_settings(finding.test)) for finding, name in names.items()]
    rates = [(str(result.model.name), show_settings(result.test)) for result in answer.results]
    for texts in (rows, rates, [model.words for model in answer.described], [method.name for method in answer.methods]):
        assert len(set(texts)) == len(texts)
        assert str(tmp_path) not in str(texts)
    assert not any(name.endswith("(2)") for finding, name in names.items() if not isinstance(finding.change, Rivalry))

    for finding, name in names.items():
        if isinstance(finding.change, Rivalry) and "robust" in finding.change.kind:
            continue  # it is a difference of worst losses
        true_values = [jobs_of(ours, truths)[2] - jobs_of(theirs, truths)[2] for ours, theirs in finding.pairs]
        assert finding.comparison.difference.mean == pytest.approx(np.mean(true_values), abs=TOLERANCE), name
        if not isinstance(finding.change, Rivalry):
            assert {result.model.method for result in itertools.chain(*finding.pairs)} == {finding.method}
            check_names_all_that_differs(finding, name, truths)
        if isinstance(finding.change, AxisChange):  # the settings add up, so every pair shows the same
            assert np.ptp(true_values) < 1e-9, name

    for study, _, _ in planted:
        check_all_that_was_asked(study, subject, f"study {study.name}" if len(planted) > 1 else "")
    first_variant = next(iter(planted[0][0].variants), None)
    assert (
        first_variant is None
        or first_variant in answer.focus.answers_to
        or "The answer is about" in str(subject.caveats)
    )
