"""The data is the one variable of a file that the flags fit."""

from collections.abc import Callable
from typing import TypeVar

from hbf.errors import InputError
from pipeline.importing.formats.contents import LISTED_NAMES, Contents, Variable
from pipeline.importing.limits import LimitError

Fit = TypeVar("Fit")


def only_fit(contents: Contents, read: Callable[[Variable], Fit]) -> Fit:
    """Return what `read` makes of the one variable that it accepts. If it accepts none, blame the largest."""
    contents.check_limits()  # that variable may be the data, so no other is taken in its place
    fits: dict[str, Fit] = {}
    errors: list[tuple[int, InputError]] = []
    for name in contents.names:
        size = 0
        try:
            size = contents[name].size
            fits[name] = read(contents[name])
        except LimitError:
            raise
        except InputError as error:
            errors.append((size, error))
    if len(fits) > 1:
        raise InputError(
            f"{contents.title} holds {', '.join(list(fits)[:LISTED_NAMES])}. Choose with --variable NAME, "
            "or join several with a * in NAME."
        )
    if fits:
        return fits.popitem()[1]
    if errors:
        _, of_largest = max(errors, key=lambda item: item[0])
        raise of_largest
    raise next(iter(contents.unread.values()), InputError(f"{contents.title} holds no arrays"))
