"""What a user wrote to no effect is reported, with its line and the spelling that was meant."""

import json
import shutil
from pathlib import Path

import pytest

import hbf
from hbf import InputError
from pipeline.study.lineage import Branch
from pipeline.study.load import load_file
from tests.pipeline.planted import plant
from tests.pipeline.support import TINY, run_inline, tiny_study

SMALL = "system: {array: [2, 2], feedback_bits: 4}\ntraining: {recipe: fast, epochs: 8}\n"
WIDTHS = "grid: {network.width: [0.25, 1]}\n"
RATES = "search.space: {training.learning_rate: {min: 1e-4, max: 1e-2}}"


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(text, *flags, base=None):
    """With the profile `p`, if there is one."""
    if base:
        Path("base.yaml").write_text(base)
    Path("s.yaml").write_text(text + ("\nextends: base.yaml" if base else ""))
    return load_file("s.yaml", flags, "p" if "profiles: {p:" in f"{base}{text}" else None, check=False)


def warnings_of(*arguments, **options):
    return [warning.replace(f"{Path.cwd()}/", "") for warning in load(*arguments, **options).warnings()]


@pytest.mark.parametrize(
    ("text", "flags", "base", "start", "meant"),
    [
        (
            SMALL + "variants: {a: {system: {feedback_bits: 8}}, b: {}}",
            [],
            None,
            "s.yaml:3: system replaces the whole section, which drops system.array (s.yaml:1).",
            "write 'system.feedback_bits: 8'",
        ),
        (SMALL + "profiles: {p: {training: {epochs: 4}}}", [], None, "s.yaml:3: training", "'training.epochs: 4'"),
        (SMALL, ["training={epochs: 4}"], None, "--set training={epochs: 4}: ", "write --set training.epochs=4"),
        (SMALL + "stages: [{name: a, set: {training: {epochs: 1}}}]", [], None, "s.yaml:3: ", "'training.epochs: 1'"),
        (SMALL + "grid: {system: [{feedback_bits: 4}]}", [], None, "s.yaml:3: grid.system ", "repeat them there"),
        (SMALL + "evaluate: {system: [{feedback_bits: 4}]}", [], None, "s.yaml:3: evaluate.system ", "system.array"),
        ("channel: {model: sparse}", [], "channel: {paths: 3}", "s.yaml:1: channel ", "channel.paths (base.yaml:1)"),
        (
            "variants: {a: {training: {epochs: 2}}}",
            [],
            "variants: {a: {training: {recipe: fast}}}",
            "s.yaml:1: training replaces the whole section, which drops training.recipe (base.yaml:1).",
            "'training.epochs: 2'",
        ),
        (
            "variants: {a: {}}\nprofiles: {p: {variants: {b: {}}}}",
            [],
            None,
            "s.yaml:2: variants replaces the whole section, which drops variants.a (s.yaml:1).",
            "'variants.b: {}'",
        ),
        ("search: {trails: 6}\nvariants: {a: {}}", [], None, "s.yaml:1: search.trails has no effect", "mean 'trials'"),
        ("search: {trials: 6}\nvariants: {a: {}}", [], None, "s.yaml:1: search.trials has no effect", "'search.space'"),
        (
            f"variants:\n a: {{{RATES}}}\n b: {{{RATES.replace('space', 'spcae')}}}",
            [],
            None,
            "s.yaml:3: search.spcae.training.learning_rate has no effect",
            "Did you mean 'space'?",
        ),
        (
            WIDTHS + "variants: {narrow: {network.width: 0.25}}",
            [],
            None,
            "s.yaml:2: network.width gives way to grid.network.width (s.yaml:1).",
            "write 'grid.network.width: [0.25]' in variant narrow",
        ),
        (
            WIDTHS + "profiles: {p: {network.width: 2}}",
            [],
            None,
            "s.yaml:2: network.width",
            "'grid.network.width: [2]'",
        ),
        ("network: {width: 2}", [], WIDTHS, "s.yaml:1: network.width", "'grid.network.width: [2]'"),
        (WIDTHS + "network: {width: 2}", [], None, "s.yaml:2: network.width has no effect", "grid.network.width"),
        (
            "variants: {a: {grid.network.width: [1, 3]}}",
            ["network.width=2"],
            None,
            "--set network.width=2: network.width gives way to grid.network.width of variant a (s.yaml:1).",
            "--set 'variants.a.grid.network.width=[2]'",
        ),
        (
            f"variants: {{a: {{{RATES}}}}}",
            ["training.learning_rate=0.1"],
            None,
            "--set training.learning_rate=0.1: ",
            "--set variants.a.search.space.training.learning_rate=null",
        ),
        (
            "variants: {a: {training.epochs: 4}, b: {}}\nprofiles: {p: {training.epochs: 1}}",
            [],
            None,
            "s.yaml:2: training.epochs gives way to training.epochs of variant a (s.yaml:1).",
            "'variants.a.training.epochs: 1'",
        ),
        (
            "training: {epochs: 30}",
            [],
            "variants: {a: {training.epochs: 4}}",
            "s.yaml:1: training.epochs gives way to training.epochs of variant a (base.yaml:1).",
            "'training.epochs: 30' in variant a",
        ),
        (
            "variants: {a: {training: {epochs: 30}}}",
            [],
            "variants: {a: {training: {epochs: 1}, training.epochs: 4}}",
            "s.yaml:1: training.epochs gives way to training.epochs of variant a (base.yaml:1).",
            "",
        ),
        (
            "search: null",
            [],
            f"variants: {{a: {{{RATES}}}}}",
            "s.yaml:1: search gives way",
            "'search: null' in variant a",
        ),
        ("variants: {baseline: , wide: {}}", [], None, "s.yaml:1: variants.baseline: null", "'baseline: {}'"),
        ("variants: {rival: {}}", ["variants.rivl=null"], None, "--set variants.rivl=null: ", "Did you mean 'rival'?"),
        ("evalute: null", [], "evaluate: {system.snr_db: [0]}", "s.yaml:1: evalute: unknown key", "'evaluate'"),
        ("grid: {}", [], WIDTHS, "s.yaml:1: grid: {} keeps all", "null removes it"),
        ("profiles: {p: {}}", ["profiles.p.seed=1"], None, "--set profiles.p.seed=1 has no effect", ""),
        (WIDTHS, [], "variants:\n a: {network.width: 2}\n b: {}", "base.yaml:3: variants.b: it runs the same jobs", ""),
        (
            "system:\n duplex: tdd\n feedback_bits: 8\nevaluate: {system.snr_db: [0]}",
            [],
            None,
            "s.yaml:3: system.feedback_bits has no effect",
            "TDD",
        ),
        ("system: {duplex: tdd}\ngrid: {system.feedback_bits: [1]}", [], None, "s.yaml:2: system.feedback_bits", "TDD"),
        ("channel: {paths: 3}\ngrid: {channel.model: [cluster]}", [], None, "s.yaml:1: channel.paths has no", ""),
        ("search:\n space:\n  training.decay: {min: 0.1, max: 0.45, step: 0.1}", [], None, "s.yaml:3: ", "decay=0.45"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_an_ignored_value_has_one_warning(text, flags, base, start, meant):
    (warning,) = warnings_of(text, *flags, base=base)
    assert warning.startswith(start)
    assert meant in warning


@pytest.mark.parametrize(
    ("text", "flags", "base"),
    [
        (SMALL + "variants: {a: {system.feedback_bits: 8}, b: {}}", ["training.epochs=1"], None),
        (SMALL + "variants: {a: {training: {recipe: paper, epochs: 1}}, b: {}}", [], None),
        (SMALL + "profiles: {p: {training: {}, training.epochs: 1}}", ["system.duplex=tdd"], None),
        ("network: {name: paper, width: 0.25}\nvariants: {a: {}, b: {network: {name: equivariant}}}", [], None),
        ("network: {width: 0.25}\n" + WIDTHS, [], None),
        (WIDTHS, [], "network: {width: 2}"),
        ("variants: {a: {training.epochs: 4}}", ["training.epochs=1"], None),
        ("variants: {a: null}", [], "variants: {a: {}, b: {}}"),
        (f"variants: {{a: {{{RATES}}}}}", ["search=null"], None),
        ("variants: {a: {system.snr_db: 0}, b: {}}\nevaluate: {system.snr_db: [0, 10]}", [], None),
        ("variants: {a: {grid.network.width: null}, b: {}}\n" + WIDTHS, [], None),
        ("training: {epochs: 60, patience: null}", [], None),
        ("impairments: {array_seed: 3}\nevaluate: {impairments.array_gain_db: [0, 1]}", [], None),
        ("system: {snr_db: 5}\nsearch: {space: {system.snr_db: {min: 0, max: 1}}}", [], None),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_is_replaced_on_purpose_or_takes_effect_has_none(text, flags, base):
    assert warnings_of(text, *flags, base=base) == []


@pytest.mark.slow
def test_the_study_still_runs_as_it_did_and_the_plan_shows_how(cli):
    text = SMALL + WIDTHS + "variants:\n z: {system: {feedback_bits: 8}}\n m: {}\n a: {grid.network.width: null}"
    study = load(text).study
    assert [(name, member.system.array) for name, member in study.members().items()] == [
        ("z", (8, 8)),
        ("m", (2, 2)),
        ("a", (2, 2)),
    ]
    lines = [" ".join(line.split()) for line in cli("plan", "s.yaml", "--no-probe").splitlines()]
    assert lines[2:7] == [
        "variant differs from the study in",
        "z system.feedback_bits: 8 instead of 4",
        "system.array: the default [8, 8] instead of [2, 2]",
        "m nothing",
        "a grid.network.width: null instead of [0.25, 1]",
    ]
    assert any(line.startswith("warning: s.yaml:5: system replaces") for line in lines)


@pytest.mark.slow
def test_a_run_prints_and_keeps_the_warnings_of_what_the_user_wrote(cli, monkeypatch, empty_database, no_figures):
    """`run_study` runs a copy with every default written out, which has neither the user's slips nor their lines."""
    loaded = load(json.dumps(TINY | {"grid": {"network.width": [0.03]}}))
    (warning,) = loaded.warnings()
    folder, _ = run_inline(loaded.study, "out")
    shutil.copy(empty_database, "out")
    assert f"warning: {warning}" in cli("run", "s.yaml", "--out", "out")
    assert folder.manifest().warnings == [warning]
    monkeypatch.setattr("pipeline.cli.notebook._command", lambda arguments, _: cli(*arguments))
    hbf.run_study("s.yaml", "out")
    assert folder.manifest().warnings == [warning]


def test_variants_keep_the_order_in_which_they_were_written():
    base = "variants: {z: {}, m: {}}"
    study = load("variants: {b: {}, m: {data.test: 4}}", "variants.z.data.test=8", base=base).study
    assert list(study.variants) == ["z", "m", "b"]
    assert list(load(json.dumps(study.document())).study.variants) == ["z", "m", "b"]


def test_a_name_that_means_a_shipped_study_beside_the_users_own_file_is_reported():
    Path("paths.yaml").write_text("extends: paths")
    advice = "'paths' is the shipped study. For your own file, write paths.yaml."
    assert warnings_of("extends: paths") == [f"s.yaml:1: extends: {advice}"]
    assert load_file("paths", check=False).warnings() == [advice]
    assert warnings_of("extends: paths.yaml") == []


def test_null_removes_an_axis_or_a_section():
    base = "grid: {network.width: [1, 2], channel.paths: [1]}\nevaluate: {system.snr_db: [0]}"
    assert load("grid: {network.width: null}", base=base).study.grid == {"channel.paths": [1]}
    study = load(base, "grid.network.width=null", "network.width=3", "evaluate=null").study
    assert (study.grid, study.network.width, study.evaluate) == ({"channel.paths": [1]}, 3, {})
    with pytest.raises(InputError, match=r"grid\.channel\.path: null removes it, but .* 'channel\.paths'"):
        load(base, "grid.channel.path=null")
    with pytest.raises(InputError, match="Did you mean 'evaluate'"):
        load(base, "evalute=null")


def test_set_names_a_variant_or_a_stage_with_a_dot():
    text = "stages: [{name: lr0.1}]\nvariants: {v1: {}, v1.5: {}, v2.5: {}}"
    study = load(text, "variants.v1.5.training.epochs=3", "variants.v2.5=null", "stages.lr0.1.set.data.test=8").study
    assert {name: member.training.epochs for name, member in study.members().items()} == {"v1": 200, "v1.5": 3}
    assert study.members()["v1"].stages[0].set == {"data.test": 8}


def test_a_batch_must_fit_only_where_something_is_trained(tmp_path):
    sections = {"data": {"train": 8}, "baselines": [{}], "evaluate": {"system.snr_db": [0]}}
    assert tiny_study(tmp_path, repeats=0, **sections).data.train == 8
    with pytest.raises(InputError, match="a batch of 32 is more than the 8"):
        tiny_study(tmp_path, **sections)


def test_a_study_with_too_many_jobs_is_refused_before_any_cell_is_built(tmp_path, monkeypatch):
    monkeypatch.delattr(Branch, "roots")
    grid = {"system.snr_db": list(range(40)), "channel.paths": list(range(1, 26))}
    with pytest.raises(InputError, match="together they make 192,000 jobs"):
        tiny_study(tmp_path, grid=grid, repeats=3, variants={str(index): {} for index in range(32)})


def test_profiles_can_be_chained_beyond_the_depth_of_the_stack():
    chain = ", ".join(f"{index}: {{extends: {index + 1}}}" for index in range(1100))
    assert load(f"profiles: {{p: {{extends: 0}}, {chain}, 1100: {{seed: 7}}}}").study.seed == 7


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("highest", [0.4, 0.45])
def test_a_search_tries_each_step_once(tmp_path, highest):
    space = {"training.decay": {"min": 0.1, "max": highest, "step": 0.1}}
    search = {"space": space, "start": [{"training.decay": 0.3}], "sampler": "random", "pruner": "none"}
    manifest, _ = plant(tiny_study(tmp_path, search=search, seed=2), tmp_path / "out", lambda *_: 1).contents()
    tried = [entry.tuned["training.decay"] for entry in manifest.entries if entry.trial is not None]
    assert sorted(tried) == pytest.approx([0.1, 0.2, 0.3, 0.4])
