"""Studies of `hbf` methods: study files, shards, Ray Tune and Optuna, MLflow, reports and the command line."""

import sys

if sys.platform == "win32":
    raise SystemExit(
        "error: studies need Linux or macOS. On Windows, install hbf-studies inside WSL2 ('wsl --install')."
    )
