import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_everything_runs_on_a_simulated_device():
    """To see its tests one by one: pytest --noconftest tests/device/simulated_suite.py"""
    suite = Path(__file__).with_name("simulated_suite.py")
    command = [sys.executable, "-m", "pytest", "--noconftest", "--disable-plugin-autoload", "-p", "no:cacheprovider"]
    command += ["-q", "--tb=short", suite]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200, cwd=suite.parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
