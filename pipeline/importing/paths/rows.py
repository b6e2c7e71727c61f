"""A path list has a row for each path, whichever file it came from."""

import bisect
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hbf.errors import InputError
from pipeline.importing.labels import FILE, USER, Coded, Labels, list_values, names_station, stray_warnings
from pipeline.importing.options import ALL, SelectionError
from pipeline.importing.paths.columns import MAGNITUDES


@dataclass(frozen=True)
class PathRows:
    """The rows hold paths as their file has them, padding included."""

    values: dict[str, np.ndarray]
    """Each field is a column of floats, with NaN where the file has none. The field `user` numbers the users from 0."""
    users: int
    sources: dict[str, str]
    """Each field came from the column or variable of this name."""
    where: Callable[[int], str]
    """`where(row)` says where in the file a row is."""
    labels: Labels = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    unselected: int = 0
    """`--select` keeps none of the paths of this many users."""

    @property
    def vertical_field(self) -> str:
        """Return `zenith` or `elevation`, whichever the rows have."""
        return "zenith" if "zenith" in self.values else "elevation"

    @property
    def magnitude_field(self) -> str:
        """Return `power`, `loss` or `amplitude`, whichever the rows have. They must not have `real` and `imag`."""
        return next(name for name in MAGNITUDES if name in self.values)

    def refuse(self, wrong: np.ndarray, name: str, reason: str) -> None:
        """Raise for the first `wrong` row, if any, with its value of the field `name`."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.where(row)}: {name} is {self.values[name][row]:g}, {reason}")


def number_users(names: np.ndarray, title: str) -> tuple[np.ndarray, int]:
    """Return the rank of each row's user, so that the order of the rows does not matter, and the number of users."""
    if any(name is None or name != name for name in set(names.tolist())):  # only NaN differs from itself
        raise InputError(f"{title}: a path has no user")
    distinct, ranks = np.unique(names, return_inverse=True)
    return ranks, len(distinct)


def join_files(files: Mapping[Path, PathRows]) -> PathRows:
    """Return the users of several files, one file after another. A label that a file lacks is NaN there."""
    tables = list(files.values())
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        if table.values.keys() != first.values.keys():
            raise InputError(f"{table.where(0)} and {first.where(0)} do not have the same fields")
    lengths = [len(table.values["user"]) for table in tables]
    starts = np.cumsum([0, *lengths]).tolist()
    users = np.cumsum([0, *(table.users for table in tables)])
    values = {name: np.concatenate([table.values[name] for table in tables]) for name in first.values}
    values["user"] = values["user"] + users[:-1].repeat(lengths)
    labels = {FILE: np.array([str(path) for path in files], object).repeat(lengths)}
    examples = {name: label for table in tables for name, label in table.labels.items()}
    for name, example in examples.items():
        gaps = [np.full((length, *example.shape[1:]), np.nan) for length in lengths]
        parts = [table.labels.get(name, gap) for table, gap in zip(tables, gaps, strict=True)]
        if all(part.shape[1:] == example.shape[1:] for part in parts):
            labels[name] = np.concatenate(parts)

    def where(row: int) -> str:
        index = bisect.bisect_right(starts, row) - 1
        return tables[index].where(row - starts[index])

    notes = first.notes | {"files": f"{len(tables)}, each with users of its own"}
    warnings = list(dict.fromkeys(warning for table in tables for warning in table.warnings))
    return PathRows(values, int(users[-1]), first.sources, where, labels, notes, warnings)


def select_rows(rows: PathRows, select: Mapping[str, str]) -> PathRows:
    """Keep the rows that `select` chooses by their labels, and refuse a user with paths from several base stations."""
    user = rows.values["user"].astype(np.int64)
    users = rows.users
    labels = {USER: user, **rows.labels}
    is_path = (np.nan_to_num(rows.values["delay"]) != 0) | (np.nan_to_num(rows.values["azimuth"]) != 0)
    if not is_path.any():  # every path is on the normal and at delay 0, as padding is
        is_path = ~is_path
    kept = np.ones(len(user), bool)
    notes = dict(rows.notes)
    warnings = list(rows.warnings)
    for name in [name for name in select if name in rows.labels]:
        coded = Coded.of(rows.labels[name])
        values = coded.among(is_path)
        warnings += stray_warnings(name, values)
        if select[name] == ALL:
            if _varies_within_a_user(coded.codes[is_path], user[is_path]):
                user, users = number_users(user * len(coded.values) + coded.codes, "")
            notes[name] = f"each of its {len(values):,} values has users of its own"
            continue
        matching = coded.matching(select[name])
        if not matching.any():
            raise InputError(f"--select {name}={select[name]}: that column has only {list_values(values)}")
        kept &= matching
        notes[name] = f"{select[name]}, which keeps {len(coded.among(matching & is_path)):,} of {len(values):,} values"
    for name in [name for name in rows.labels if names_station(name) and name not in select]:
        coded = Coded.of(rows.labels[name])
        warnings += stray_warnings(name, coded.among(is_path))
        if _varies_within_a_user(coded.codes[kept & is_path], user[kept & is_path]):
            raise _several_stations(name, coded.among(kept & is_path))
    positions = np.flatnonzero(kept)
    return replace(
        rows,
        values={name: column[kept] for name, column in (rows.values | {"user": user}).items()},
        users=users,
        where=lambda row: rows.where(positions[row]),
        labels={name: label[kept] for name, label in labels.items()},
        notes=notes,
        warnings=warnings,
        unselected=len(np.setdiff1d(user[is_path & ~kept], user[is_path & kept])),
    )


def _several_stations(name: str, values: list[str]) -> SelectionError:
    one, every = shlex.quote(f"{name}={values[0]}"), shlex.quote(f"{name}={ALL}")
    message = (
        f"a user has paths from several base stations ('{name}' is {list_values(values)}). Keep one with "
        f"--select {one}, or count each link as a user with --select {every}."
    )
    return SelectionError(message, name, values[0])


def _varies_within_a_user(codes: np.ndarray, user: np.ndarray) -> bool:
    of_user = np.zeros(user.max(initial=0) + 1, codes.dtype)
    of_user[user] = codes
    return bool((of_user[user] != codes).any())


def labels_by_user(rows: PathRows, is_path: np.ndarray) -> Labels:
    """Return the labels by user. One that differs between a user's paths, as a point of reflection, is left out."""
    user = rows.values["user"][is_path].astype(int)
    row_of_user = np.zeros(rows.users, int)
    row_of_user[user] = np.flatnonzero(is_path)
    labels = {}
    for name, label in rows.labels.items():
        is_same = np.array_equal(label[row_of_user][user], label[is_path])
        # Spellings such as 1 and 1.0 differ, and NaN differs from itself, so a closer look may still find one value.
        if is_same or label.ndim > 1 or not _varies_within_a_user(Coded.of(label[is_path]).codes, user):
            labels[name] = label[row_of_user]
    return labels
