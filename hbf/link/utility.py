"""What training raises: the sum of the users' rates, or that of their logarithms."""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from hbf.errors import InputError

PIVOT = 4.0
"""At this rate, in bit/s/Hz, the log utility is as steep as the sum. That keeps a loss's other terms in proportion."""
FLOOR = 0.01
"""It is added to a rate, in bit/s/Hz, so that a user without any has a finite logarithm and gradient."""


class _Utility(threading.local):
    is_log = False
    was_used = False


_utility = _Utility()


@contextlib.contextmanager
def log_utility(enabled: bool, *, is_compiled: bool = False) -> Iterator[None]:
    """Within this, if `enabled`, `utility_of` is for proportional fairness, and it is an error not to call it.

    Like autocast it is ambient, so that it reaches any network's own loss. It never reaches the scorer. A compiled
    loss cannot note the call.
    """
    _utility.is_log, _utility.was_used = enabled, False
    try:
        yield
    finally:
        _utility.is_log = False
    if enabled and not (is_compiled or _utility.was_used):
        raise InputError("'utility: log' would have no effect, since the network's loss does not call hbf.sum_rate")


def utility_of(rates: Tensor) -> Tensor:
    """Return the `[S]` utility of `[S, N, K]` rates, whose means over the subcarriers are the users' rates R_k.

    It is sum_k R_k, or within `log_utility` their `sum_of_logs`.
    """
    if not _utility.is_log:
        return rates.sum(-1).mean(-1)
    if not torch.compiler.is_compiling():
        _utility.was_used = True
    return sum_of_logs(rates.mean(1))


def sum_of_logs(user_rates: Tensor) -> Tensor:
    """Return PIVOT sum_k ln(FLOOR + R_k) as `[S]`, for the users' rates R_k of `[S, K]` in bit/s/Hz."""
    return PIVOT * torch.log(FLOOR + user_rates).sum(-1)
