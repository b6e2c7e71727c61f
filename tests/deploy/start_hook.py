"""What `ray start` calls, through RAY_START_HOOK, once it has validated its values and before it starts a node."""

import json
import os
import signal
import sys
from pathlib import Path


def record(settings, head):
    """Leave the node's flags and settings in the job's folder."""
    settings.update_pre_selected_port()  # the check of the ports, which a node makes as it starts
    values = {name: value for name, value in vars(settings).items() if isinstance(value, int | str)}
    name = f"ray-{os.environ['SLURM_JOB_ID']}-{settings.node_name}.json"
    Path(name).write_text(json.dumps(values | {"head": head, "flags": sys.argv[2:]}))


def hang(settings, head):
    """Never start."""
    signal.pause()
