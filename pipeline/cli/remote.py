"""The command that talks to a cluster: submit."""

import shlex
from typing import Annotated

import typer

from hbf.errors import HbfError, InputError
from pipeline.cli.options import Force, Profile, Set, Shards, TrackingUri, warnings_flag


def submit(
    address: Annotated[str, typer.Option(metavar="URL", help="Ray's dashboard, such as http://127.0.0.1:8265.")],
    study: Annotated[str | None, typer.Argument(metavar="STUDY", help="A study file or a shipped study.")] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="A path that all nodes share, or an s3:// URI.")
    ] = None,
    changes: Set = None,
    profile: Profile = None,
    tracking_uri: TrackingUri = None,
    shards: Shards = None,
    detach: Annotated[bool, typer.Option("--detach", help="Return once the job is accepted.")] = False,
    follow: Annotated[str | None, typer.Option(metavar="JOB", help="Follow an earlier job's log instead.")] = None,
    stop: Annotated[str | None, typer.Option(metavar="JOB", help="Stop a job instead.")] = None,
    force: Force = None,
) -> None:
    """Run a study as a Ray job, with this machine's code and the study's plug-ins."""
    from pipeline.storage.workspace import check_lasting
    from pipeline.study.load import load_file

    if sum(map(bool, (study, follow, stop))) != 1:
        raise InputError("give exactly one of STUDY, --follow JOB and --stop JOB")
    if study:
        check_lasting(out, tracking_uri)
    loaded = load_file(study, changes or [], profile) if study else None

    from pipeline.cluster import submit as jobs
    from pipeline.cluster.following import follow_job

    client = jobs.open_client(address)
    job = follow or stop or ""
    command = f"hbf submit --address {shlex.quote(address)}"
    try:
        if loaded:
            flags = [
                f"--out={out}",
                warnings_flag(loaded.warnings()),
                *(f"--force={pattern}" for pattern in force or []),
            ]
            if shards:
                flags.append(f"--shards={shards}")
            job = jobs.send(client, loaded.study, flags, tracking_uri)
            print(f"Submitted {job}\n  follow: {command} --follow {job}\n  stop:   {command} --stop {job}", flush=True)
        if stop:
            print(f"Stopping {job}." if client.stop_job(job) else f"{job} has already ended.")
        code = 0 if stop or detach else follow_job(client, job, f"{command} --follow {job}", is_known=bool(loaded))
    except RuntimeError as error:  # how the client reports every refusal
        raise InputError(f"Ray refused the request: {error}") from error
    except OSError as error:
        raise HbfError(f"Ray at {address} stopped answering: {error}") from error
    except KeyboardInterrupt:
        if job:
            print(f"\nThe job goes on. To stop it: {command} --stop {job}")
        raise
    raise typer.Exit(code)
