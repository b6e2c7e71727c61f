"""An import takes only so much. Each limit is checked on sizes, as early as the format tells them."""

from hbf.errors import InputError

MAX_VALUES = 2**32
MAX_LOADED_VALUES = 2**28
"""A .mat file before v7.3 has a lower limit, since its variables can only be read whole."""
MAX_NESTED_BYTES = 2**31
"""A cell array or struct in a .mat file before v7.3 may unpack to this size, which its first bytes tell."""
MAX_USERS = 10_000_000
MAX_CELLS = 10_000_000
MAX_DEPTH = 32
MAX_ROWS = 20_000_000
MAX_TEXT_BYTES = 2**31


class LimitError(InputError):
    """The input is too large, whatever the flags."""


def check_limit(count: int, limit: int, what: str, advice: str = "import a part of it") -> None:
    """Raise if `count` of `what`, a plural, is over `limit`."""
    if count > limit:
        raise LimitError(f"{count:,} {what} are over the limit of {limit:,}; {advice}")


def check_rows(rows: int) -> None:
    """Raise if a path list is too long."""
    check_limit(rows, MAX_ROWS, "paths")


def check_values(values: int, name: str) -> None:
    """Raise if a variable is too large."""
    check_limit(values, MAX_VALUES, f"values in '{name}'")


def check_users(users: int) -> None:
    """Raise if there are too many users."""
    check_limit(users, MAX_USERS, "users")


def check_nesting(cells: int, depth: int) -> None:
    """Raise if a variable has too many cells, or nests them too deeply."""
    check_limit(cells, MAX_CELLS, "cells")
    check_limit(depth, MAX_DEPTH, "levels of nesting", "save the data as plain arrays")
