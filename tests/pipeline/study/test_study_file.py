import json
import subprocess
import sys

import jsonschema
import pytest

from hbf import InputError
from pipeline.study.document import parse
from pipeline.study.extending import shipped_studies
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study

SAMPLE = "name: café\ntraining:\n  learning_rate: 1e-3\n  epochs: 1e2\n"


def load(tmp_path, text, *changes, profile=None):
    path = tmp_path / "s.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_study(str(path), changes, profile)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_study_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    study = load(tmp_path, SAMPLE.replace("\n", newline).encode(encoding))
    assert (study.name, study.training.learning_rate, study.training.epochs) == ("café", 0.001, 100)


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{b}: &{b} [{','.join(['*' + a] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)
MANY = list(range(1, 41))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name: x\ntrainig: {}", r"s.yaml:2: trainig: unknown key. Did you mean 'training'\?"),
        ("system:\n  users: 2\n  subcarrier: 8", r":3: system.subcarrier: .*'subcarriers'"),
        ("system: {duplex: fd}", r":1: system.duplex: .*'fdd'"),
        ("channel:\n  model: clusters", r":2: channel.model: .*'cluster'"),
        ("channel: {model: cluster, paths: 2}", r"channel.paths: unknown key"),
        ("grid:\n  channel.path: [1]", r":2: grid.channel.path.*'paths'"),
        ("grid:\n  sytem.users: [1]", r":2: grid.sytem.users.*'system'"),
        ("grid:\n  system.users:\n  - 1\n  - 0", r":4: grid.system.users\[1\]: .* 1, not 0"),
        ("grid:\n  system.users: 2", r":2: .*expected a list"),
        ("grid:\n  system.users: [2, 2]", "listed twice"),
        ("seed: 1\nname: a\nseed: 2", r":3: duplicate key 'seed', first on line 1"),
        ("system:\n\tusers: 2", r":2: .*not tabs"),
        ("- 1", "a study is a mapping"),
        ("", "a study is a mapping"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        (b"name: caf\xe9", r":1: .*save the file as UTF-8"),
        (BOMB, "over the limit"),
        ("system: {users: true}", "true is not a value"),
        ("system: {snr_db: .nan}", "system.snr_db: .*finite"),
        ("system: {snr_db: [0, 10]}", "belongs under 'grid'"),
        ("channel: {paths: {min: 4, max: 2}}", "min 4 is above max 2"),
        ("channel: {paths: {values: [1, 2], weights: [1]}}", "one weight for each"),
        ("system: {array: [1, 1]}", "2 users need as many antennas"),
        ("system: {array: [64, 64]}", "limit of 1024"),
        ("data: {train: 1e12}", "100000000"),
        ("data: {train: 100}", "batch of 1024 is more than the 100"),
        ("network: {width: 16, joint1: 16000}", "parameters are over the limit"),
        ("network: {name: two-phase}", "needs system.duplex: tdd"),
        ("network: {name: 'missing.py:Net'}", "network.name: cannot import"),
        ("channel: {model: file, path: nowhere}", "hbf import"),
        (f"grid: {{system.pilots: {MANY}, system.users: {MANY}}}", "1,600 cells"),
        (f"repeats: 100\nevaluate: {{system.snr_db: {MANY}, channel.paths: {MANY}}}", "the limit is 100,000"),
        ("system: {duplex: tdd}\nbaselines:\n- {feedback: relative}", r":3: baselines\[0\]: TDD has no feedback"),
        ("baselines: [{precoder: pcaa}]", "'pca'"),
        ("baselines: [{}, {precoder: pca}]", "two baselines"),
        ("search: {space: {system.pilots: {min: 1, max: 4}}}", "move this to 'grid'"),
        ("search: {space: {training.epochs: {min: 1.5, max: 4}}}", "search.space.training.epochs: .*integer"),
        ("search: {space: {network.width: {min: 0, max: 1, log: true}}}", "min above 0"),
        ("stages: [{name: a, from: pretrian}]", "'pretrain'"),
        ("stages: [{name: a, freeze: [pilot]}]", "'pilots'"),
        ("stages: [{name: a, set: {system.pilots: 4}, freeze: [pilots]}]", "changes shape"),
        ("evaluate: {system.users: [2, 4]}", "precoder cannot run with users=4"),
        ("evaluate: {training.epochs: [2]}", "only 'system', 'channel' and 'impairments'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_study_is_refused_with_its_place_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_changes_reach_axes_stages_and_profiles(tmp_path):
    text = """
grid: {system.snr_db: &levels [0, 10]}
evaluate: {system.snr_db: *levels}
stages: [{name: q, set: {training.epochs: 5}}]
profiles: {small: {network.width: 0.5, seed: 3}}
"""
    study = load(tmp_path, text, "grid.system.snr_db.0=5", "stages.q.set.training.epochs=1", "seed=4", profile="small")
    assert (study.grid, study.evaluate) == ({"system.snr_db": [5, 10]}, {"system.snr_db": [0, 10]})
    assert (study.stages[0].set, study.network.width, study.seed) == ({"training.epochs": 1}, 0.5, 4)
    with pytest.raises(InputError, match=r"--set training.epoch=1: .*'epochs'"):
        load(tmp_path, text, "training.epoch=1")
    with pytest.raises(InputError, match=r"change grid\.system\.snr_db instead"):
        load(tmp_path, text, "system.snr_db=0")
    with pytest.raises(InputError, match="'small'"):
        load(tmp_path, text, profile="smal")


def test_another_channel_model_keeps_only_the_keys_it_shares(tmp_path):
    study = load(tmp_path, "channel: {paths: 3, max_delay: 8}\ngrid: {channel.model: [sparse, cluster]}")
    sparse, cluster = (branch.setup().channel for branch in Branch.roots(study))
    assert (sparse.paths, cluster.model, cluster.max_delay) == (3, "cluster", 8)


@pytest.mark.slow
def test_the_schema_accepts_the_shipped_studies_and_refuses_a_typo(cli):
    schema = json.loads(cli("schema"))
    validator = jsonschema.validators.validator_for(schema)(schema)
    for path in shipped_studies().values():
        validator.validate(parse(path.read_text(), path.name)[0])
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"channel": {"path_count": 2}}, schema)


def test_init_writes_a_valid_study_and_overwrites_nothing(cli, tmp_path):
    cli("init", tmp_path / "mine.yaml")
    assert load_study(str(tmp_path / "mine.yaml")).grid == load_study("quickstart").grid
    assert "File exists" in cli("init", tmp_path / "mine.yaml", code=2)


def test_bad_input_exits_with_2_and_writes_nothing(cli, tmp_path):
    assert "'quickstart'" in cli("run", "quickstrat", "--out", tmp_path / "out", code=2)
    assert "holds no study" in cli("status", tmp_path, code=2)
    assert "has no mlflow.db" in cli("ui", tmp_path, code=2)
    assert "absolute shared path" in cli(
        "submit", "quickstart", "--address", "http://127.0.0.1:1", "--out", "here", code=2
    )
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_library():
    code = (
        "import sys, pipeline.cli; print({'torch', 'ray', 'mlflow', 'optuna', 'pyarrow', 'numpy'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
