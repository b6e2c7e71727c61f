"""An import reads a list of files: folders are listed, and base stations are told apart by the files' names."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from hbf.errors import InputError
from pipeline.importing.options import ALL
from pipeline.storage.catalog import CATALOG

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth")
_PARQUET_SUFFIXES = (".parquet", ".pq")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_DEEPMIMO_V4 = re.compile(r"_t(?P<t>\d+)_tx(?P<tx>\d+)_r(?P<r>\d+)$")
_STATION = re.compile(r"(?<![a-z])(bs|tx)_?(\d+)")
_BETWEEN_STATIONS = re.compile(r"bs\d+_bs")
_MEANINGS = {"t": "sets of base stations", "tx": "base stations", "bs": "base stations", "r": "sets of receivers"}


def natural_order(name: object) -> list[str | int]:
    """Return a key that sorts `part2` before `part10`."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def holds_arrays(path: Path) -> bool:
    """Return whether a file is in one of the array formats."""
    return path.suffix.lower() in ARRAY_SUFFIXES


def holds_parquet(path: Path) -> bool:
    """Return whether a file is a Parquet table."""
    return path.suffix.lower() in _PARQUET_SUFFIXES


def list_files(sources: Sequence[Path]) -> list[Path]:
    """Return the files that were named, and those in the folders that were, in the order of their names."""
    files: dict[Path, Path] = {}
    for source in sources:
        if not source.is_dir() and not source.is_file():
            raise InputError(f"{source} is not a file or a folder")
        paths = _in_folder(source) if source.is_dir() else [source]
        for path in paths:
            files.setdefault(path.resolve(), path)
    if len(set(map(holds_arrays, files.values()))) > 1:
        raise InputError(f"give either array files ({' '.join(ARRAY_SUFFIXES)}) or tables, not both")
    return sorted(files.values(), key=natural_order)


def _in_folder(folder: Path) -> list[Path]:
    try:
        files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    if folder / CATALOG in files:
        raise InputError(f"{folder} is already imported; use it as 'channel: {{model: file, path: {folder}}}'")
    files = [path for path in files if not _is_beside_data(path.stem.lower())]
    for suffixes in (ARRAY_SUFFIXES, _PARQUET_SUFFIXES, _TEXT_SUFFIXES):
        if found := [path for path in files if path.suffix.lower() in suffixes]:
            return found
    raise InputError(f"{folder} has no array file and no table; folders within it are not read")


def _is_beside_data(stem: str) -> bool:
    return stem in ("readme", "license") or bool(_BETWEEN_STATIONS.fullmatch(stem))


def _numbers_in_name(path: Path) -> dict[str, int]:
    """Return the numbers of stations and receivers in a name such as `BS1` or `power_t001_tx000_r000`."""
    stem = path.stem.lower()
    match = _DEEPMIMO_V4.search(stem)
    numbers = match.groupdict() if match else dict(_STATION.findall(stem))
    return {name: int(number) for name, number in numbers.items()}


def station_in_name(path: Path) -> str:
    """Return the base station that a file's name tells of, or an empty text."""
    return " ".join(f"{name}{number}" for name, number in _numbers_in_name(path).items() if name != "r")


def select_files(files: list[Path], select: Mapping[str, str]) -> tuple[list[Path], dict[str, str]]:
    """Return the files of one base station, and the selections that are left for what the files hold."""
    left = dict(select)
    if len(files) == 1:
        return files, left
    for name, meaning in _MEANINGS.items():
        numbers = sorted({found[name] for found in map(_numbers_in_name, files) if name in found})
        if not numbers:
            continue
        only_number = str(numbers[0]) if len(numbers) == 1 else ""
        chosen = left.pop(name, only_number)
        if chosen == ALL:
            continue
        if not chosen.isdecimal() or int(chosen) not in numbers:
            raise InputError(
                f"the files' names tell of {meaning} {name} = {', '.join(map(str, numbers))}. Keep one with "
                f"--select {name}={numbers[0]}, or count each link as a user with --select {name}={ALL}."
            )
        files = [path for path in files if _numbers_in_name(path).get(name) in (None, int(chosen))]
    return files, left
