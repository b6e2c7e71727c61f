"""A whole study from an empty folder to its report, and where the time goes.

python -m benchmarks.study studies/quickstart.yaml [--checkout FOLDER]... [--rounds 3] [--plan] [-- FLAGS OF hbf run]

Each checkout runs the same file in turn, with this Python and its libraries, and then runs it again with nothing to
do. With --plan, it only plans the study. Times are on the clock, so the machine should be idle. With several rounds
they are medians.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

WHOLE = "The whole run"
KINDS = ("trainings", "tests of models", "baselines", "shards")


def run(study: Path, checkout: Path, folder: Path, flags: list[str], action: str = "run") -> tuple[float, float]:
    """Run `study` in `folder` with the code of `checkout`, and return the times at which it started and ended."""
    command = [sys.executable, "-P", "-m", "pipeline", action, str(study), "--out", "runs/study", *flags]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    start = time.time()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{checkout} ended with code {done.returncode}:\n{done.stdout}{done.stderr}")
    return start, time.time()


def kind_of(job: dict[str, Any]) -> str:
    if job["kind"] == "score":
        return "baselines" if job.get("baseline") else "tests of models"
    return "trainings" if job["kind"] == "train" else "shards"


def measure(study: Path, checkout: Path, flags: list[str]) -> dict[str, float]:
    """Return the seconds of each row. A record says when its job ended and how long it took."""
    with tempfile.TemporaryDirectory(prefix="hbf-") as name:
        folder = Path(name)
        start, end = run(study, checkout, folder, flags)
        records = [json.loads(path.read_text()) for path in folder.glob("runs/study/records/*.json")]
        again, again_end = run(study, checkout, folder, flags)
    first = min(record["time"] - record["seconds"] for record in records)
    last = max(record["time"] for record in records)
    rows = {
        WHOLE: end - start,
        "Before the first job": first - start,
        "From the first job to the end of the last": last - first,
        "After the last job": end - last,
    }
    for kind in KINDS:
        rows[f"In {kind}, summed over the workers"] = sum(
            record["seconds"] for record in records if kind_of(record["job"]) == kind
        )
    return rows | {"Again, with nothing to do": again_end - again}


def measure_plan(study: Path, checkout: Path, flags: list[str]) -> dict[str, float]:
    """Return the seconds of `hbf plan --no-probe`."""
    with tempfile.TemporaryDirectory(prefix="hbf-") as name:
        start, end = run(study, checkout, Path(name), ["--no-probe", *flags], "plan")
    return {"The plan": end - start}


def main() -> None:
    own = sys.argv[1:]
    flags: list[str] = []
    if "--" in own:
        own, flags = own[: own.index("--")], own[own.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("--checkout", type=Path, action="append", help="by default, the one that holds this script")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--plan", action="store_true", help="time 'hbf plan --no-probe' instead")
    args = parser.parse_args(own)
    checkouts = [path.resolve() for path in args.checkout or [Path(__file__).parents[1]]]
    for checkout in checkouts:
        if not (checkout / "pipeline").is_dir():
            parser.error(f"{checkout} is not a checkout of hbf-studies")

    timed = measure_plan if args.plan else measure
    rounds = [[timed(args.study.resolve(), checkout, flags) for checkout in checkouts] for _ in range(args.rounds)]
    columns = [
        {row: statistics.median(one[row] for one in runs) for row in runs[0]} for runs in zip(*rounds, strict=True)
    ]
    print("| Seconds |", " | ".join(checkout.name for checkout in checkouts), "|")
    print("|---" * (1 + len(checkouts)) + "|")
    for row in columns[0]:
        if any(column[row] for column in columns):
            print(f"| {row} |", " | ".join(f"{column[row]:.1f}" for column in columns), "|")
    if len(columns) > 1:
        whole = [next(iter(column.values())) for column in columns]
        print("| Times as fast |", " | ".join(f"{whole[0] / seconds:.2f}" for seconds in whole), "|")


if __name__ == "__main__":
    main()
