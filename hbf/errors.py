"""The errors this project raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Literal

Leak = Literal[
    "reads the true channels",
    "bypasses the feedback link",
    "uses the other samples of its batch",
    "lets one user hear another's pilots",
]
"""These are the ways in which a network can fail to keep to its link. Each completes "The network ..."."""


class HbfError(Exception):
    """Every error that hbf defines extends this one."""


class InputError(HbfError, ValueError):
    """A study, setting or file cannot be used as given."""


class ConstraintError(HbfError):
    """A method broke a limit of the hardware or of the link."""


class DivergedError(HbfError):
    """A loss or a precoder is NaN or infinite."""


class ArgumentError(InputError, TypeError, AttributeError, RuntimeError):
    """An argument has the wrong type or size. It is also each error with which Python or torch would answer that."""


class NotFiniteError(InputError, ConstraintError, DivergedError):
    """Given channels are NaN or infinite. It is also each error into which a method would run on them."""


def expect(name: str, value: object, kind: type) -> None:
    """Raise unless the argument `name` is an instance of one of hbf's classes."""
    if not isinstance(value, kind):
        raise ArgumentError(f"{name} must be an hbf.{kind.__name__}, not {type(value).__name__}")


def suggest(name: object, valid: Iterable[str]) -> str:
    """Return a sentence with the valid name nearest to `name`, or all of them if none is near."""
    names = list(valid)
    near = get_close_matches(str(name).lower(), names, n=1, cutoff=0.6)
    return f"Did you mean '{near[0]}'?" if near else f"Valid names: {', '.join(names)}."
