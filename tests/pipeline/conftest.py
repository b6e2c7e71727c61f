import sys

import pytest

from pipeline.cli import main


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run `hbf` in this process, and return what it printed."""

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["hbf", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as stopped:
            main()
        output = "".join(capsys.readouterr())
        assert (stopped.value.code or 0) == code, output
        return output

    return run
