import shlex

import pytest

from hbf.channels.tensors import concatenate
from pipeline.data.shards import decode
from pipeline.storage.catalog import read_catalog
from pipeline.storage.store import Store
from tests.pipeline.importing.truth import SYSTEM


@pytest.fixture(autouse=True)
def _no_picture(request, monkeypatch):
    """Drawing takes ten times as long as a small import."""
    if "picture" not in request.node.name:
        monkeypatch.setattr("pipeline.importing.picture.draw", lambda *_: b"")


@pytest.fixture
def imported(cli, tmp_path_factory):
    """Import everything into one split, and return the users by station and then in the file's order."""

    def run(path, *flags):
        out = Store.at(tmp_path_factory.mktemp("out"))
        run.printed = cli("import", path, "--out", out.uri, "--split", "0,0,1", *flags)
        return concatenate([decode(out.read(shard.name), SYSTEM, "")[0] for shard in read_catalog(out).shards["test"]])

    return run


@pytest.fixture
def advised(refused):
    """Return the flags of each command that a refused import offers."""

    def run(path, *flags):
        run.printed = refused(path, *flags)
        commands = [shlex.split(line) for line in run.printed.splitlines() if line.startswith("  hbf ")]
        assert all(command[:4] == ["hbf", "import", str(path), "--out"] for command in commands)
        assert ("cannot tell" in run.printed) == (len(commands) > 1)
        return [command[5:] for command in commands]

    return run


@pytest.fixture
def refused(cli, tmp_path_factory):
    """Return the message of an import that fails and leaves nothing behind."""

    def run(path, *flags):
        out = tmp_path_factory.mktemp("refused") / "out"
        message = cli("import", path, "--out", out, *flags, code=2)
        assert not out.exists()
        return message

    return run
