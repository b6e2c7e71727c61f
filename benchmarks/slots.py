"""How busy the slots are with 200 jobs of 1 s.

python -m benchmarks.slots 2 4 8

The jobs sleep, so that a machine with few cores can stand in for a larger one. Only the sleep counts as busy.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from pipeline.cluster.connection import this_machine

JOBS = 200
SLEEPER = """
import os, time
import torch
import hbf

class Sleeper(hbf.Method):
    def calibrate(self, validation):
        start = time.time()
        time.sleep(1)
        return {"process": os.getpid(), "start": start, "end": time.time()}

    def forward(self, link):
        ones = torch.ones(len(link.noise), 1, 1, 1, dtype=torch.complex64)
        return hbf.Precoder(ones[0].expand(len(ones), 1, 1), ones)
"""
STUDY: dict[str, Any] = {
    "system": {"array": [1, 1], "subcarriers": 1, "users": 1},
    "data": {"test": 2, "calibration": 2},
    "repeats": 0,
    "grid": {"system.snr_db": [job / 10 for job in range(JOBS)]},
    "baselines": [{"name": "sleeper.py:Sleeper"}],
}


def run_study(slots: int) -> dict[int, list[tuple[float, float]]]:
    """Return when each process slept."""
    sleeps = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sleeper.py").write_text(SLEEPER)
        Path(folder, "slots.yaml").write_text(json.dumps(STUDY | {"resources": {"cpus": this_machine().cpus / slots}}))
        command = [sys.executable, "-m", "pipeline", "run", "slots.yaml"]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        for path in Path(folder).glob("runs/slots/records/*.json"):
            sleep = json.loads(path.read_text())["choices"]
            sleeps[sleep["process"]].append((sleep["start"], sleep["end"]))
    return sleeps


def print_busy_share(slots: int) -> None:
    began = time.perf_counter()
    sleeps = run_study(slots)
    all_up = max(min(own)[0] for own in sleeps.values())
    last_end = max(max(own)[1] for own in sleeps.values())
    busy = sum(max(0, end - max(start, all_up)) for own in sleeps.values() for start, end in own)
    jobs = sorted(map(len, sleeps.values()))
    print(
        f"{slots} slots: {len(jobs)} workers with {jobs[0]} to {jobs[-1]} jobs each, "
        f"{busy / slots / (last_end - all_up):.1%} busy once all were up, {time.perf_counter() - began:.0f} s in all",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("slots", type=int, nargs="*", default=[2, 4, 8])
    for slots in parser.parse_args().slots:
        print_busy_share(slots)


if __name__ == "__main__":
    main()
