"""Time for a trial and the driver's peak memory, in searches of tiny trials.

python -m benchmarks.orchestration 100 1000

With PYTHONPATH=FOLDER, the searches run on the code of that checkout.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

STUDY = {
    "system": {"array": [2, 2], "subcarriers": 4, "pilots": 2, "feedback_bits": 4},
    "data": {"train": 8, "validation": 8, "test": 8},
    "network": {"name": "paper", "width": 0.01},
    "training": {"epochs": 1, "batch_size": 8},
    "search": {"space": {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}},
}
WARM_UP_TRIALS = 10
TIMED_TRIALS = 40
TIMED_SHARE = 0.2
"""The time for a trial is the mean over at least that many and this share, after the warm-up and at the end.

MLflow is updated in bursts, which a few seconds of trials may miss or catch.
"""
POLL_SECONDS = 0.2


def peak_bytes(command: list[str], folder: Path) -> int:
    """Run `command` in `folder`, and return the most memory that its own process held."""
    peak = 0
    driver = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        peak = max(peak, psutil.Process(driver.pid).memory_info().rss)
        time.sleep(POLL_SECONDS)
    if driver.returncode:
        raise subprocess.CalledProcessError(driver.returncode, command)
    return peak


def print_search(trials: int, folder: Path) -> None:
    (folder / "tiny.yaml").write_text(json.dumps(STUDY))
    command = [sys.executable, "-m", "pipeline", "run", "tiny.yaml", "--set", f"search.trials={trials}"]
    start = time.perf_counter()
    peak = peak_bytes(command, folder)
    total = time.perf_counter() - start
    ends = sorted(path.stat().st_mtime for path in folder.glob("runs/tiny/models/*.pt"))
    timed = max(TIMED_TRIALS, int(TIMED_SHARE * trials))
    early = (ends[WARM_UP_TRIALS + timed] - ends[WARM_UP_TRIALS]) / timed
    late = (ends[-1] - ends[-1 - timed]) / timed
    print(
        f"{trials} trials: {total:.0f} s in all; {early:.3f} s a trial near the start and {late:.3f} s at "
        f"the end; driver peak {peak / 1e6:.0f} MB",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", type=int, nargs="*", default=[100, 1000])
    sizes = parser.parse_args().trials
    if min(sizes) <= WARM_UP_TRIALS + TIMED_TRIALS:
        parser.error(f"a search needs more than {WARM_UP_TRIALS + TIMED_TRIALS} trials to be timed")
    for trials in sizes:
        with tempfile.TemporaryDirectory() as folder:
            print_search(trials, Path(folder))


if __name__ == "__main__":
    main()
