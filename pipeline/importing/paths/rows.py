"""A path list with a row for each path, whichever file it came from."""

import bisect
import re
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hbf.errors import InputError
from pipeline.importing.limits import check_rows
from pipeline.importing.options import ALL


@dataclass(frozen=True)
class PathRows:
    """Paths as their file has them, padding included."""

    values: dict[str, np.ndarray]
    """Float columns by field, NaN where a cell is empty. `user` numbers the users from 0."""
    users: int
    sources: dict[str, str]
    """The column that each field came from."""
    where: Callable[[int], str]
    """Says where in the file a row is."""
    tags: dict[str, np.ndarray] = field(default_factory=dict)
    """The columns that `--select` names and those of base stations, as text or numbers."""
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def refuse(self, wrong: np.ndarray, name: str, reason: str) -> None:
        """Raise for the first `wrong` row, if any, with its value of the field `name`."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.where(row)}: {name} is {self.values[name][row]:g}, {reason}")


def number_users(labels: np.ndarray, place: str) -> tuple[np.ndarray, int]:
    """Return the rank of each row's label, so that the order of the rows does not matter, and the number of users."""
    if any(label is None or label != label for label in set(labels.tolist())):
        raise InputError(f"{place}: a path has no user")
    distinct, ranks = np.unique(labels, return_inverse=True)
    return ranks, len(distinct)


def join(tables: Sequence[PathRows]) -> PathRows:
    """Return the users of several files, one file after another."""
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        if table.values.keys() != first.values.keys():
            raise InputError(f"{table.where(0)} and {first.where(0)} do not have the same fields")
    starts = np.cumsum([0, *(len(table.values["user"]) for table in tables)]).tolist()
    check_rows(starts[-1])
    users = np.cumsum([0, *(table.users for table in tables)])
    values = {name: np.concatenate([table.values[name] for table in tables]) for name in first.values}
    values["user"] = values["user"] + users[:-1].repeat(np.diff(starts))

    def where(row: int) -> str:
        at = bisect.bisect_right(starts, row) - 1
        return tables[at].where(row - starts[at])

    notes = first.notes | {"files": f"{len(tables)}, each with users of its own"}
    warnings = [warning for table in tables for warning in table.warnings]
    return PathRows(values, int(users[-1]), first.sources, where, {}, notes, warnings)


def _label(value: object) -> str:
    """Return text that is the same for 1, 1.0, '1,0' and '01'."""
    text = str(value).strip().casefold()
    if text.isdecimal():
        return str(int(text))
    try:
        return f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return text


def stray_labels(name: str, labels: Iterable[object]) -> list[str]:
    """Return a warning if a column of numbers has text or gaps in it, which are more often damage than labels."""
    texts = [_label(label) for label in labels]
    strays = [text for text in texts if not re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", text)]
    if len(strays) in (0, len(texts)):
        return []
    return [f"column '{name}' holds numbers, but also {strays[0]!r:.40}, which counts as a label of its own"]


def _coded(column: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct labels, and the number of each row's."""
    distinct, rows = np.unique(column.astype(str) if column.dtype.hasobject else column, return_inverse=True)
    labels, merged = np.unique([_label(value) for value in distinct], return_inverse=True)
    return labels.tolist(), merged[rows]


def select_rows(rows: PathRows, select: Mapping[str, str]) -> PathRows:
    """Keep the rows that `select` chooses by their tags, and refuse a user with paths from several base stations."""
    if not rows.tags:
        return rows
    kept = np.ones(len(rows.values["user"]), bool)
    user = rows.values["user"].astype(np.int64)
    users = rows.users
    is_path = (np.nan_to_num(rows.values["delay"]) != 0) | (np.nan_to_num(rows.values["azimuth"]) != 0)
    notes = dict(rows.notes)
    warnings = list(rows.warnings)
    for name in sorted(rows.tags, key=lambda name: name not in select):
        labels, codes = _coded(rows.tags[name])
        warnings += stray_labels(name, (labels[code] for code in np.unique(codes[is_path])))
        chosen = select.get(name)
        if chosen == ALL:
            user, users = number_users(user * len(labels) + codes, "")
        elif chosen is not None:
            if _label(chosen) not in labels:
                raise InputError(f"--select {name}={chosen}: that column has only {', '.join(labels[:20])}")
            kept &= codes == labels.index(_label(chosen))
        else:
            _refuse_merged(name, labels, codes, np.where(kept & is_path, user, -1))
        if chosen is not None or len(labels) > 1:
            notes[name] = f"{chosen or 'one for each user'}, of {len(labels)} values"
    values = {name: column[kept] for name, column in (rows.values | {"user": user}).items()}
    positions = np.flatnonzero(kept)
    return PathRows(values, users, rows.sources, lambda row: rows.where(positions[row]), {}, notes, warnings)


def _refuse_merged(name: str, labels: list[str], codes: np.ndarray, user: np.ndarray) -> None:
    """`user` is -1 for the rows to leave out."""
    links = np.unique((user * len(labels) + codes)[user >= 0])
    if len(np.unique(links // len(labels))) < len(links):
        raise InputError(
            f"a user has paths from several base stations ('{name}' is {', '.join(labels[:20])}). Keep one with "
            f"--select {shlex.quote(f'{name}={labels[0]}')}, or count each link as a user with "
            f"--select {shlex.quote(f'{name}={ALL}')}."
        )
