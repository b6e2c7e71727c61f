#!/bin/sh
# Usage: venv.sh PYTHON VENV [TORCH_INDEX_URL]
# The Makefile calls this before anything is fetched. It leaves a virtual environment that can take hbf-studies, and
# touches VENV/.made if that needs installing again.
set -eu
python=$1 venv=$2 torch_index=${3:-}

# Prints why a Python cannot be used, or nothing. The versions are those of requires-python in pyproject.toml.
problem_of() {
  "$1" -c '
import sys
if sys.platform in ("win32", "cygwin", "msys"):
    print("is for Windows. Install hbf-studies inside WSL2 (wsl --install).")
elif not (3, 11) <= sys.version_info[:2] <= (3, 14):
    print("is Python %d.%d, but hbf-studies needs 3.11 to 3.14." % sys.version_info[:2])
' 2>/dev/null || echo "does not run."
}

fail() {
  echo "error: $*" >&2
  exit 2
}

# pip's script names its Python by an absolute path, so it fails once the folder has moved.
if [ -n "$(problem_of "$venv/bin/python")" ] || ! "$venv/bin/pip" --version >/dev/null 2>&1; then
  problem=$(problem_of "$python")
  [ -z "$problem" ] || fail "$python $problem Choose another Python as in: make setup PYTHON=python3.12"
  if [ -f "$venv/pyvenv.cfg" ]; then
    echo "$venv has the wrong Python or is broken, so it is made anew."
  elif [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
    fail "$venv is not a virtual environment, and is left as it is. Choose another folder with VENV=DIR."
  fi
  "$python" -m venv --clear "$venv"
fi

if [ -n "$torch_index" ] && [ "$torch_index" != "$(cat "$venv/.made" 2>/dev/null)" ]; then
  # pip takes any build of the same version for the one that is asked for.
  "$venv/bin/pip" uninstall --quiet --quiet --yes torch
  echo "$torch_index" >"$venv/.made"
fi
[ -e "$venv/.made" ] || touch "$venv/.made"
