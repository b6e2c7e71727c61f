"""Commands that look at a study's outputs: status, report and ui."""

import os
import socket
import sys
import time
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from hbf.errors import InputError
from pipeline.cli.options import OutFolder, TrackingUri
from pipeline.common.text import counted, duration

if TYPE_CHECKING:
    from pipeline.storage.folder import Folder

MAX_LINKS = 8


def status(folder: OutFolder) -> None:
    """Show which jobs of a study are done, running, pruned or failed."""
    from pipeline.storage.folder import Folder, interpreting
    from pipeline.storage.store import Store

    study = Folder(Store.at(folder))
    with interpreting(study):
        _print_status(study)


def _print_status(folder: "Folder") -> None:
    from pipeline.cli.display import console, outcome, print_table
    from pipeline.storage.lock import is_held

    manifest, records = folder.contents()
    live = is_held(folder.store)
    counts = Counter(dict.fromkeys(["complete", "running", "pruned", "diverged", "failed"], 0))
    rows = []
    for key, entry in {entry.key: entry for entry in manifest.entries}.items():
        record = records.get(key)
        if key in manifest.running and (not record or record.status == "failed"):
            state = "running" if live else "interrupted"
            detail = f"{counted(manifest.running[key], 'epoch')} done" if entry.kind == "train" else ""
        elif record:
            state, detail = record.status, outcome(entry, record)
        else:
            continue
        counts[state] += 1
        if state != "complete":
            rows.append((state, entry.name, detail))
    counts["waiting"] = max(0, manifest.planned - counts.total())
    activity = "a run is active" if live else "no run is active"
    if live and manifest.expected_end:
        activity += f", with about {duration(manifest.expected_end - time.time())} left"
    console.print(f"{manifest.study.name}: {activity}")
    console.print(", ".join(f"{number} {state}" for state, number in counts.items()))
    if rows:
        print_table(["status", "job", ""], sorted(rows))


def report(
    folder: Annotated[list[str], typer.Argument(metavar="DIR...", help="Output folders: paths or s3:// URIs.")],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="Where the joined report goes. Default: runs/_joined.")
    ] = None,
) -> None:
    """Rebuild a study's results and report from its records, complete or not, or join several in one report."""
    from pipeline.report.joined import write_joined
    from pipeline.report.outputs import write_outputs
    from pipeline.storage.folder import Folder, interpreting
    from pipeline.storage.store import Store
    from pipeline.storage.workspace import RUNS, check_own

    studies = [Folder(store) for store in dict.fromkeys(map(Store.at, folder))]
    if len(studies) == 1 and out is None:
        target = studies[0]
        write_outputs(target, *target.contents())
    else:
        target = Folder(Store.at(out or f"{RUNS}/_joined"))
        check_own(target.store)
        with interpreting(*studies):
            write_joined(studies, target)
    print(f"{target.store.uri}/report.html")


def ui(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder.")] = "runs",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 5000,
    tracking_uri: TrackingUri = None,
) -> None:
    """Serve the MLflow UI on 127.0.0.1, and print a link to each study's runs."""
    from pipeline.storage.store import Store
    from pipeline.storage.workspace import shared_folder, sqlite_uri
    from pipeline.tracking.confinement import check_all_artifacts
    from pipeline.tracking.connection import open_existing
    from pipeline.tracking.view import study_links

    if tracking_uri and tracking_uri.startswith("http"):
        print(f"This MLflow already has a UI: open {tracking_uri}")
        return
    home = shared_folder(Store.at(folder))
    if not tracking_uri and not (home.local and home.size("mlflow.db")):
        raise InputError(f"{home.uri} has no mlflow.db; run a study first, or give its folder or --tracking-uri")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}; choose another with --port") from error
    uri = tracking_uri or sqlite_uri(home)
    links = study_links(open_existing(uri))
    check_all_artifacts(uri)
    asked_for = [link for link in links if link.folder == Store.at(folder).uri]
    address = f"http://127.0.0.1:{port}"
    for link in (asked_for or links)[:MAX_LINKS]:
        print(f"{link.name}\n  Runs:     {address}{link.runs}\n  Findings: {address}{link.findings}")
    print(f"Open {'a link above' if links else address}, and press Ctrl+C here to stop.", flush=True)
    server = ["--backend-store-uri", uri, "--registry-store-uri", uri, "--no-serve-artifacts"]
    server += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1", "--uvicorn-opts", "--log-level warning"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment["PYTHONSAFEPATH"] = "1"  # or a file in the working folder could hide one of MLflow's modules
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", "server", *server], environment)
