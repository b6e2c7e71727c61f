"""The `hbf` command. Each subcommand imports what it needs when it runs, so `--help` is instant."""

import atexit
import codecs
import gc
import io
import os
import signal
import sys
from typing import Annotated

import typer

import hbf
from hbf.errors import HbfError, InputError
from pipeline.cli import importing, models, remote, studies, viewing
from pipeline.common.defaults import apply_defaults

OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Hyperparameter and generalization studies of learned hybrid beamforming.",
    epilog="Exit codes: 0 complete, 1 work failed, 2 bad input, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(studies.run)
app.command()(studies.plan)
app.command("list")(studies.list_studies)
app.command()(studies.channels)
app.command()(studies.init)
app.command()(studies.schema)
app.command()(viewing.status)
app.command()(viewing.report)
app.command()(viewing.ui)
app.command()(remote.submit)
app.command()(models.reproduce)
app.command()(models.precode)
app.command("import")(importing.import_channels)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hbf-studies {hbf.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Take the options that come before a command."""


def _accept_any_text() -> None:
    """Users' names and labels can hold any character, whatever the locale."""
    if codecs.lookup(sys.getfilesystemencoding()).name == "ascii":
        # Python fixes the encoding of paths and arguments as it starts, so start again, with Ray's processes to follow.
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def main() -> None:
    """Run the command line and exit."""
    _accept_any_text()
    apply_defaults()
    # Collecting the objects of torch, Ray and MLflow, as they load and again at exit, would add 1.5 s to a command.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):  # a background job starts with SIGINT ignored
        signal.signal(number, signal.default_int_handler)
    try:
        app(prog_name="hbf")
    except HbfError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
