"""Time for a trial and the driver's peak memory, in searches of tiny trials: python orchestration.py 100 1000"""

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

for trials in map(int, sys.argv[1:] or (100, 1000)):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.yaml").write_text(json.dumps(STUDY))
        command = [sys.executable, "-m", "pipeline", "run", "tiny.yaml", "--set", f"search.trials={trials}"]
        start, peak = time.perf_counter(), 0
        driver = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            peak = max(peak, psutil.Process(driver.pid).memory_info().rss)
            time.sleep(0.2)
        total = time.perf_counter() - start
        assert driver.returncode == 0
        ends = sorted(path.stat().st_mtime for path in Path(folder).glob("runs/tiny/models/*.pt"))
        each = [(ends[index + 40] - ends[index]) / 40 for index in (10, len(ends) - 41)]
        print(
            f"{trials} trials: {total:.0f} s in all; {each[0]:.2f} s a trial near the start and {each[1]:.2f} s at "
            f"the end; driver peak {peak / 1e6:.0f} MB",
            flush=True,
        )
