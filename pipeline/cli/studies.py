"""Commands that take a study file: run, plan, list, channels, init and schema."""

import json
import shlex
import tempfile
import textwrap
from pathlib import Path
from typing import Annotated, Literal

import typer

from hbf.errors import InputError
from pipeline.cli.options import Force, Out, Profile, SentWarnings, Set, Shards, StudyName, TrackingUri
from pipeline.common.defaults import apply_defaults, in_ray_job

LIST_COLUMNS = 120


def run(
    study: StudyName,
    out: Out = None,
    changes: Set = None,
    profile: Profile = None,
    address: Annotated[
        str | None, typer.Option(metavar="RAY", help="Join this Ray cluster: 'auto' or HOST:PORT.")
    ] = None,
    tracking_uri: TrackingUri = None,
    shards: Shards = None,
    force: Force = None,
    sent_warnings: SentWarnings = None,
) -> None:
    """Run a study, or what is missing of it."""
    from pipeline.storage.workspace import RUNS, Workspace, shared_folder
    from pipeline.study.load import load_file

    address = None if address == "local" else address or ("auto" if in_ray_job() else None)
    apply_defaults(local_ray=address is None)
    loaded = load_file(study, changes or [], profile)
    warnings = loaded.warnings() if sent_warnings is None else list(filter(None, sent_warnings.split("\t")))
    workspace = Workspace.choose(loaded.study.folder_name(profile), out, shards, tracking_uri)

    from pipeline.cli.display import TerminalDisplay, console
    from pipeline.tracking.view import runs_path
    from pipeline.workflows.run import Run

    display = TerminalDisplay()
    try:
        with display.progress:
            manifest, records = Run(loaded.study, workspace, address, display, warnings).run(force or [])
    except KeyboardInterrupt:
        console.print("Interrupted. The same command goes on from the last finished epoch.")
        raise

    from pipeline.cli.answer import print_results
    from pipeline.results.completeness import unfinished

    print_results(manifest, records, workspace.out)
    console.print(f"\nResults: {workspace.out.uri}/results.csv\nReport:  {workspace.out.uri}/report.html")
    if workspace.tracking_uri.startswith("http"):
        console.print(
            f"MLflow:  {manifest.tracking_uri.rstrip('/')}{runs_path(str(manifest.experiment_id), manifest.id)}"
        )
    elif tracking_uri:
        console.print(f"MLflow:  hbf ui --tracking-uri {shlex.quote(manifest.tracking_uri)}")
    else:
        shared = shared_folder(workspace.out)
        default = not shared.local or Path(shared.uri) == Path(RUNS).resolve()
        console.print("MLflow:  hbf ui" + ("" if default else f" {shlex.quote(shared.uri)}"))
    if problems := unfinished(manifest, records):
        for entry, record in problems[:10]:
            console.print(
                f"{record.status}: {entry.name}: {record.error or 'no trial of this cell completed'}", style="red"
            )
        console.print(f"{len(problems)} jobs did not complete. The same command tries the failed ones again.")
        raise typer.Exit(1)


def plan(
    study: StudyName,
    out: Out = None,
    changes: Set = None,
    profile: Profile = None,
    shards: Shards = None,
    probe: Annotated[bool, typer.Option(help="Time a few steps here to estimate the run's length.")] = True,
    force: Force = None,
) -> None:
    """Check a study for this machine, and print its jobs, their packing, disk space and time. Nothing is written."""
    from pipeline.study.load import load_file

    loaded = load_file(study, changes or [], profile)

    from pipeline.cli.display import console, print_reuse, print_table, print_warning
    from pipeline.storage.folder import Folder
    from pipeline.storage.workspace import Workspace
    from pipeline.workflows.plan import describe_costs, plan_jobs, work_table
    from pipeline.workflows.rerun import why_again

    workspace = Workspace.choose(loaded.study.folder_name(profile), out, shards, None)
    planned = plan_jobs(loaded.study, workspace, force or [])
    console.print(f"{loaded.study.name} -> {workspace.out.uri}\n")
    if variants := loaded.variants():
        rows = [(name, "\n".join(differences) or "nothing") for name, differences in variants.items()]
        print_table(["variant", "differs from the study in"], rows)
        console.print()
    print_table(["work", "jobs", "cached", "to run"], work_table(planned))
    console.print()
    print_reuse(planned)
    for sentence in why_again(loaded.study, planned, Folder(workspace.out)):
        console.print(sentence)
    for warning in loaded.warnings():
        print_warning(warning)
    for sentence in describe_costs(loaded.study, workspace, planned, probe=probe):
        console.print(sentence)


def list_studies() -> None:
    """List the shipped studies, with the question of each, its profiles and their rough times."""
    from pipeline.common.text import rough_duration
    from pipeline.workflows.listing import FOUR_QUESTIONS, listed_studies

    for position, study in enumerate(listed_studies()):
        if position in (0, len(FOUR_QUESTIONS)):
            print("\nMore studies" if position else "The four questions")
        times = (
            f"{f'--profile {profile}' if profile else 'as it stands'}: {rough_duration(seconds)}"
            for profile, seconds in study.seconds.items()
        )
        for label, text in ((study.name, study.question), ("", "; ".join(times))):
            print(textwrap.fill(text, LIST_COLUMNS, initial_indent=f"  {label:15}", subsequent_indent=" " * 17))
    print("\nTimes are rough, for 2 cores and the fewest seeds. 'hbf plan STUDY' measures one on this machine.")


def channels(
    study: StudyName,
    out: Annotated[Path, typer.Option(metavar="H.mat|H.npz", help="Gets 'channels', complex [samples, K, N_c, M].")],
    split: Annotated[Literal["train", "validation", "test"], typer.Option(help="Whose channels.")] = "test",
    where: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Choose among the study's conditions.")
    ] = None,
    samples: Annotated[int | None, typer.Option(min=1, help="Write only the first. Default: all.")] = None,
    changes: Set = None,
    profile: Profile = None,
) -> None:
    """Write a study's own channels, in the order of its rates, so that another tool can be tested on them."""
    from pipeline.importing.exchange import SUFFIXES, write_arrays
    from pipeline.storage.store import Store
    from pipeline.study.load import load_file
    from pipeline.workflows.channels import study_channels

    if out.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {out}: give a file that ends in {' or '.join(SUFFIXES)}")
    loaded = load_file(study, changes or [], profile)
    with tempfile.TemporaryDirectory() as scratch:  # drawn anew, they are the same as the study's shards
        arrays, warnings = study_channels(loaded.study, Store(scratch), split, where or [], samples)
    write_arrays(out, arrays)
    print(f"Wrote the {split} channels to {out}, as 'channels': complex {list(arrays['channels'].shape)}.")
    print(arrays["convention"])
    for warning in (*loaded.warnings(), *warnings):
        print(f"warning: {warning}")


def init(
    file: Annotated[Path, typer.Argument(help="The study file to create.")] = Path("study.yaml"),
    source: Annotated[str, typer.Option("--from", metavar="NAME", help="The shipped study to copy.")] = "quickstart",
) -> None:
    """Write a study file to start from."""
    from pipeline.study.extending import find_study

    original = find_study(source)
    content = original.read_bytes()
    named = [path for path in original.parent.glob("*.py") if f"{path.name}:".encode() in content]
    plugins = [path for path in named if not file.with_name(path.name).exists()]
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as target:
            target.write(content)
        for plugin in plugins:
            file.with_name(plugin.name).write_bytes(plugin.read_bytes())
    except OSError as error:
        raise InputError(f"cannot create {file}: {error.strerror}") from error
    beside = "".join(f", with {plugin.name} beside it" for plugin in plugins)
    print(f"Wrote {file}{beside}. Edit it, then: hbf plan {shlex.quote(str(file))}")


def schema() -> None:
    """Print the JSON Schema of study files, for editors."""
    from pipeline.study.schema import Study

    print(json.dumps(Study.model_json_schema(), indent=2))
