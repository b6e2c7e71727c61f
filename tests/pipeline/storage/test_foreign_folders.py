"""A study's folder from another person makes no command read, write or delete outside it."""

import contextlib
import itertools
import json
import os
import shutil
import sqlite3
import sys
from pathlib import Path

import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

from pipeline.cli import main
from pipeline.storage.errors import OutsideError
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.storage.workspace import sqlite_uri
from pipeline.tracking.relocation import follow_move
from tests import shortcuts
from tests.pipeline.support import execute_here, run_inline, tiny_study

pytestmark = pytest.mark.xdist_group("foreign")  # to run its study once

FILE_EVENTS = {"open", "os.remove", "os.rename", "os.mkdir", "os.listdir", "os.scandir", "sqlite3.connect"}
_watching = []


def _audit(event, arguments):
    if _watching and event in FILE_EVENTS:
        _watching[0].extend(path for path in arguments[:2] if isinstance(path, str | Path))


@pytest.fixture(scope="session")
def audit_hook():
    """A hook cannot be removed, and slows every later test, so only a process that needs it gets one."""
    sys.addaudithook(_audit)


class Gift:
    """A finished study with its MLflow database, and beside it a folder of the user's own."""

    def __init__(self, home):
        self.home = home
        self.out, self.mine, self.study = home / "gift", home / "mine", home / "study.yaml"
        self._copies = itertools.count()

    @property
    def run(self):
        return ["run", self.study, "--out", self.out]

    def unpack(self):
        """Make both folders as they were at first. Each copy has a new path, as MLflow keeps a database open."""
        for folder in (self.out, self.mine):
            shutil.rmtree(folder, ignore_errors=True)
        self.out = self.home / f"gift-{next(self._copies)}"
        shutil.copytree(self.home / "original", self.out)
        follow_move(sqlite_uri(Store.at(self.out)))
        self.mine.mkdir()
        for name in ("rates.csv", "notes.pt", "notes.json", "manifest.json"):
            (self.mine / name).write_text("mine")

    def hbf(self, *arguments):
        """Return the command's exit code and output. It must raise nothing, and must not touch the user's folder."""
        before = self._my_files()
        opened = []
        with pytest.MonkeyPatch.context() as patch, (self.home / "output").open("w+") as output:
            patch.setattr(sys, "argv", ["hbf", *map(str, arguments)])
            patch.setattr("signal.signal", lambda *_: None)
            patch.setattr("pipeline.workflows.run.Run._execute", execute_here)  # without Ray, to be quick
            patch.setattr("os.execve", lambda *_: None)  # 'hbf ui' ends by becoming MLflow's server
            _watching.append(opened)
            try:
                with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
                    main()
            except SystemExit as stopped:
                code = stopped.code or 0
            finally:
                _watching.clear()
            output.seek(0)
            printed = output.read()
        real = {Path(os.path.realpath(path)) for path in opened if "\0" not in str(path)}
        assert [path for path in real if path.is_relative_to(self.mine)] == [], printed
        assert self._my_files() == before, printed
        return code, printed

    def refuses(self, *arguments):
        code, printed = self.hbf(*arguments)
        assert code == 2, printed
        return printed

    def _my_files(self):
        return {path: path.is_file() and path.read_bytes() for path in self.mine.rglob("*")}

    def edit(self, name, change):
        """Change a JSON file and its spare."""
        data = json.loads((self.out / f"{name}.json").read_text())
        change(data)
        for suffix in ("json", "spare"):
            (self.out / f"{name}.{suffix}").write_text(json.dumps(data))

    def link(self, name, target):
        path = self.out / name
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        path.symlink_to(target)

    def sql(self, statement, *values):
        with contextlib.closing(sqlite3.connect(self.out / "mlflow.db")) as database, database:
            database.execute(statement, values)

    @property
    def stage(self):
        return next(record for record in Folder(Store.at(self.out)).contents()[1].values() if record.job.parent)


@pytest.fixture(scope="module")
def packed(tmp_path_factory, empty_database, audit_hook):
    gift = Gift(tmp_path_factory.mktemp("foreign").resolve())
    study = tiny_study(
        gift.home,
        search={"space": {"training.learning_rate": {"values": [1e-3, 1e-2]}}},
        stages=[{"name": "tuned", "set": {"training.epochs": 1}}],
        baselines=[{}],
    )
    run_inline(study, gift.out)
    shutil.copy(empty_database, gift.out)
    with pytest.MonkeyPatch.context() as patch:
        shortcuts.build_no_figures(patch)
        assert gift.hbf(*gift.run)[0] == 0
    shutil.copytree(gift.out, gift.home / "original")
    return gift


@pytest.fixture
def gift(packed, no_figures):
    packed.unpack()
    return packed


@pytest.mark.parametrize("name", ["../x", "a/../../x", "/x", "", "a//b", "a/.", "a\0"])
def test_a_store_refuses_a_name_that_is_not_inside_it(tmp_path, name):
    store = Store.at(tmp_path / "study")
    for request in (store.read, store.size, store.delete, store.__truediv__, lambda name: store.write(name, b"")):
        with pytest.raises(OutsideError):
            request(name)


def test_links_work_within_a_folder_and_to_the_folder_itself(tmp_path):
    (tmp_path / "real/models").mkdir(parents=True)
    (tmp_path / "real/alias").symlink_to("models")
    (tmp_path / "shortcut").symlink_to("real")
    Store.at(tmp_path / "shortcut").write("alias/a.pt", b"weights")
    assert (tmp_path / "real/models/a.pt").read_bytes() == b"weights"


@pytest.mark.slow
def test_a_parent_that_is_a_path_is_refused(gift):
    stage = gift.stage
    for parent in ("../../mine/notes", "../" * 20 + str(gift.mine / "notes")):
        gift.edit(f"records/{stage.key}", lambda record, parent=parent: record["job"].update(parent=parent))
        for command in (["reproduce", gift.out / stage.output], ["report", gift.out], gift.run):
            assert f"{stage.key}.json has the parent '../../" in gift.refuses(*command)


def test_a_training_that_is_its_own_parent_is_refused(gift):
    key = gift.stage.key
    gift.edit(f"records/{key}", lambda record: record["job"].update(parent=key))
    assert "descends from itself" in gift.refuses("report", gift.out)


def test_a_link_in_place_of_tables_is_refused_before_anything_changes(gift):
    gift.link("tables", gift.mine)
    gift.edit("outputs", lambda outputs: outputs["current"].append("tables/notes.json"))
    listed = (gift.out / "outputs.json").read_bytes()
    assert "tables is a symbolic link" in gift.refuses("report", gift.out)
    assert (gift.out / "outputs.json").read_bytes() == listed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["records", "models", "rates", "searches", "checkpoints", "figures", "_shards", "_artifacts", "_artifacts/models"],
)
def test_a_run_follows_no_link_to_a_folder(gift, name):
    gift.link(name, gift.mine)
    assert "is a symbolic link" in gift.hbf(*gift.run, "--force", "tuned")[1]


@pytest.mark.parametrize(
    "name", ["manifest.json", "outputs.json", "report.html", ".lock", "mlflow.db", ".mlflow.db.lock"]
)
def test_a_run_follows_no_link_to_a_file(gift, name):
    gift.link(name, gift.mine / "rates.csv")
    assert "is a symbolic link" in gift.refuses(*gift.run)


def test_a_pipe_in_place_of_a_file_is_not_waited_for(gift):
    (gift.out / "manifest.json").unlink()
    os.mkfifo(gift.out / "manifest.json")
    assert "not a regular file" in gift.hbf("status", gift.out)[1]


@pytest.mark.parametrize("form", ["{mine}", "file://{mine}", "{out}/_artifacts/../../mine", "{out}/_artifacts/%2e%2e"])
@pytest.mark.parametrize("column", ["experiments.artifact_location", "runs.artifact_uri"])
@pytest.mark.slow
def test_the_folders_database_cannot_send_artifacts_elsewhere(gift, column, form):
    table, column = column.split(".")
    gift.sql(f"UPDATE {table} SET {column} = ?", form.format(mine=gift.mine, out=gift.out))
    assert "If you trust it, name it: --tracking-uri" in gift.refuses(*gift.run)
    if table == "runs":
        assert "If you trust it" in gift.refuses("ui", gift.out)


def test_the_folders_database_cannot_send_a_model_elsewhere_or_have_another_folder_read(gift):
    gift.sql("UPDATE logged_models SET artifact_location = ?", str(gift.mine))
    gift.sql("DELETE FROM tags WHERE key = 'logged_model'")  # so that the models are uploaded again
    gift.sql("UPDATE tags SET value = ? WHERE key = 'hbf.folder'", str(gift.mine))
    code, printed = gift.hbf(*gift.run)
    assert (code, printed.count("Some files are not copied to MLflow")) == (0, 1)


def test_a_link_among_the_artifacts_is_refused(gift):
    (report,) = gift.out.glob("_artifacts/*/artifacts/report.html")
    gift.link(report, gift.mine / "rates.csv")
    for command in (gift.run, ["ui", gift.out]):
        assert "report.html is a symbolic link" in gift.refuses(*command)


def test_an_imported_folder_names_no_shard_outside_itself(gift, tmp_path):
    shards = [{"name": os.path.relpath(gift.mine / "notes.pt", tmp_path), "users": 8, "checksum": ""}]
    splits = dict.fromkeys(["train", "validation", "test"], shards)
    (tmp_path / "channels.json").write_text(
        json.dumps({"array": None, "subcarriers": None, "shards": splits, "notes": {}})
    )
    model = gift.out / gift.stage.output
    assert "is not the name of a shard" in gift.refuses("precode", model, tmp_path, "--out", tmp_path / "f.npz")


def _places(data):
    """Yield each holder and index in JSON data."""
    for index in data if isinstance(data, dict) else range(len(data)):
        yield data, index
        if isinstance(data[index], dict | list):
            yield from _places(data[index])


def _spoil(gift, random):
    """Delete or replace one value in one of the folder's JSON files, or damage a file of any kind."""
    names = sorted(str(path.relative_to(gift.out).with_suffix("")) for path in gift.out.rglob("*.spare"))
    keys = [name.removeprefix("records/") for name in names if name.startswith("records/")]
    if random.random() < 0.1:
        path = random.choice(sorted([*gift.out.glob("rates/*"), *gift.out.glob("models/*")]))
        path.write_bytes(random.randbytes(path.stat().st_size))
        return
    paths = ["../mine/notes", "../../mine/notes", "../mine/rates.csv", str(gift.mine), str(gift.mine / "notes.pt")]
    odd = [None, True, 0, -1, 3, 0.5, float("nan"), float("inf"), "", "\0", "' OR ''='", "x" * 300, [], [[]], {}]
    words = ["train", "score", "rating", "running", "pruned", "diverged", "failed"]

    def change(data):
        # Most values lie deep in the settings, so choose a depth first.
        places = list(_places(data)) if random.random() < 0.6 else [(data, index) for index in data]
        holder, index = random.choice(places)
        if random.random() < 0.15:
            del holder[index]
        else:
            holder[index] = random.choice(random.choice([paths, odd, odd, words, keys]))

    gift.edit("manifest" if random.random() < 0.3 else random.choice(names), change)


FUZZ_FACTOR = int(os.environ.get("HBF_FUZZ_FACTOR", "1"))
"""Multiplies the number of examples, for a longer search."""


@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
@pytest.mark.parametrize(("command", "examples"), [("status", 100), ("report", 6), ("run", 6)])
def test_spoiled_records_and_manifests_give_a_result_or_an_error_but_no_traceback_or_escape(packed, command, examples):
    @settings(max_examples=examples * FUZZ_FACTOR, phases=[Phase.generate])
    @seed(command)
    @given(random=st.randoms(use_true_random=True))
    def check(random):
        packed.unpack()
        for _ in range(random.randint(1, 4)):
            _spoil(packed, random)
        code, printed = packed.hbf(*(packed.run if command == "run" else [command, packed.out]))
        assert code == 0 or "error: " in printed or "did not complete" in printed, printed

    check()
