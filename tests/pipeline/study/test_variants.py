"""Variants, and files that extend others."""

import json

import pytest

import hbf
from pipeline.jobs.specs import TrainJob
from pipeline.report.outputs import write_outputs
from pipeline.results.table import results_table
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study
from tests import own_networks
from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import TINY, run_inline, tiny_study, write_study

MINE = {"name": f"{own_networks.__file__}:Honest"}
VARIANTS = {
    "mine": {"network": MINE, "search.space": {"network.hidden": {"values": [4, 8]}}},
    "rival": {"network": {"name": "equivariant", "width": 0.1}, "training.epochs": 1},
}


def setups(study):
    return {root.variant: root.setup() for root in Branch.roots(study)}


@pytest.mark.slow
def test_each_variant_has_its_own_network_training_and_search_in_every_cell(tmp_path, quick_figures):
    study = tiny_study(
        tmp_path, variants=VARIANTS, search={"trials": 2}, grid={"channel.paths": [1, 2]}, baselines=[{}]
    )
    folder, ran = run_inline(study, tmp_path / "out")
    trained = [job.setup for job in ran if isinstance(job, TrainJob)]
    assert sorted((item.network.hidden, item.training.epochs, item.channel.paths) for item in trained) == [
        *((hidden, 2, paths) for hidden in (4, 8) for paths in (1, 2)),
        *((128, 1, paths) for paths in (1, 2)),
    ]
    rows = results_table(*folder.contents()).to_pylist()
    assert [(row["name"], row["train.variant"]) for row in rows if row["model"]] == [
        (f"{name} paths={paths}", name) for name in VARIANTS for paths in (1, 2)
    ]
    assert len(rows) == 4 + 2, "the variants share the baselines"
    files = write_outputs(folder, *folder.contents()).files
    assert "mine had 2 trials of 128 samples" in files["findings.md"].decode()
    assert "rival had one training of 64 samples" in files["findings.md"].decode()

    (tmp_path / "sent.yaml").write_text(json.dumps(study.document()))
    assert run_inline(load_study(str(tmp_path / "sent.yaml")), tmp_path / "out")[1] == []
    best = load_study(str(tmp_path / "out/best.yaml"))
    assert best.network.name.startswith(f"{tmp_path}/out/code/")
    assert best.network.hidden in (4, 8)
    assert not best.variants


def test_variants_are_compared_by_name_and_equal_budgets_go_unsaid(tmp_path):
    variants = {"narrow": {"network.width": 0.02}, "wide": {"network.width": 0.04}}
    study = tiny_study(tmp_path, variants=variants, repeats=3)
    subject = subject_of(plant(study, tmp_path / "out", lambda training, test: 100 * training.setup.network.width))
    (gap,) = subject.answer.gaps
    assert (gap.method.name, gap.change.theirs.model.words, gap.comparison.verdict) == ("narrow", "wide", "loses")
    assert gap.comparison.difference.mean == pytest.approx(-2, abs=0.2)
    assert "unequal budgets" not in gap.caveats


def test_a_variant_that_changes_the_system_is_tested_in_it(tmp_path):
    study = tiny_study(tmp_path, variants={"fdd": {}, "tdd": {"system.duplex": "tdd"}}, baselines=[{"csi": "sw-omp"}])
    rows = results_table(*run_inline(study, tmp_path / "out")[0].contents()).to_pylist()
    assert [row["test.system.duplex"] for row in rows] == ["fdd", "tdd"] * 2


def test_set_reaches_every_variant_or_the_one_that_it_names(tmp_path):
    path = str(write_study(tmp_path, variants=VARIANTS))

    def epochs(*changes):
        return {name: setup.training.epochs for name, setup in setups(load_study(path, changes)).items()}

    assert epochs() == {"mine": 2, "rival": 1}
    assert epochs("training.epochs=5") == {"mine": 5, "rival": 5}
    assert epochs("variants.mine.training.epochs=7") == {"mine": 7, "rival": 1}
    assert epochs("variants.mine=null") == {"rival": 1}
    with pytest.raises(hbf.InputError, match=r"no variant 'rivl'\. Did you mean 'rival'"):
        epochs("variants.rivl.training.epochs=7")


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({"a": {"training.epoch": 1}}, r"study.yaml:\d+: variant a: training.epoch: unknown key. Did you mean"),
        ({"a": {"seed": 1}}, r"variants.a.seed: all variants share this"),
        ({"a": {"network": {"name": "two-phase"}}}, "variant a: .*needs system.duplex: tdd"),
        ({"a": [1]}, "expected a mapping of changes"),
        (["a"], "expected a mapping from names to changes"),
    ],
)
def test_a_mistake_in_a_variant_is_named(tmp_path, variants, message):
    with pytest.raises(hbf.InputError, match=message):
        tiny_study(tmp_path, variants=variants)


def extending(tmp_path, base, own, **options):
    (tmp_path / "shared").mkdir(exist_ok=True)
    write_study(tmp_path / "shared", **base)
    (tmp_path / "own.yaml").write_text(json.dumps({"extends": "shared/study.yaml"} | own, indent=1))
    return load_study(str(tmp_path / "own.yaml"), **options)


def test_a_file_wins_key_by_key_over_the_one_that_it_extends(tmp_path):
    base = {
        "description": "the base",
        "system": TINY["system"] | {"snr_db": {"min": 0, "max": 10}},
        "grid": {"channel.paths": [1, 2]},
        "baselines": [{}, {"precoder": "mo"}],
        "evaluate": {"system.snr_db": [0]},
        "profiles": {"small": {"training.epochs": 9, "seed": 4}},
    }
    own = {
        "system": {"snr_db": {"values": [3, 5]}},
        "network": {"name": "equivariant"},
        "grid": {"system.pilots": [2, 3]},
        "baselines": [{"precoder": "ss"}],
        "evaluate": None,
        "profiles": {"small": {"seed": 5}, "tiny": {"extends": "small", "training.epochs": 1}},
    }
    study = extending(tmp_path, base, own, profile="small")
    assert (study.name, study.description, study.evaluate) == ("own", "", {})
    assert study.system == hbf.System(**TINY["system"], snr_db={"values": [3, 5]})
    assert (study.network.name, study.network.width) == ("equivariant", 1)
    assert list(study.grid) == ["channel.paths", "system.pilots"]
    assert [baseline.precoder for baseline in study.baselines] == ["ss"]
    assert (study.training.epochs, study.seed) == (9, 5)
    tiny = extending(tmp_path, base, own, profile="tiny")
    assert (tiny.training.epochs, tiny.seed) == (1, 5)
    assert "extends" not in study.document()


def test_paths_and_mistakes_belong_to_the_file_that_has_them(tmp_path):
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared/net.py").write_text("from tests.own_networks import Honest")
    base = {"profiles": {"mine": {"grid.network": [{"name": "net.py:Honest"}]}}}
    assert extending(tmp_path, base, {}, profile="mine").grid["network"] == [
        {"name": f"{tmp_path}/shared/net.py:Honest"}
    ]
    with pytest.raises(hbf.InputError, match=r"shared/study.yaml:\d+: channel.pahts"):
        extending(tmp_path, {"channel": {"pahts": 1}}, {"channel": {"paths": 2}})
    with pytest.raises(hbf.InputError, match="extends itself"):
        extending(tmp_path, {"extends": "../own.yaml"}, {})
    with pytest.raises(hbf.InputError, match=r"own.yaml:2: extends: .*Did you mean 'quickstart'"):
        extending(tmp_path, {}, {"extends": "quikstart"})
    assert extending(tmp_path, {}, {"extends": "quickstart", "repeats": 5}).grid == load_study("quickstart").grid
