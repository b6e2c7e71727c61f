"""The building blocks as users get them, with errors that say what each one takes."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
from torch import Tensor

from hbf import maths
from hbf.channels.given import Given, as_channels
from hbf.channels.tensors import Channels, tensors_of
from hbf.errors import ArgumentError
from hbf.link import precoder as rates
from hbf.link import wiring
from hbf.link.placement import in_precision_of
from hbf.link.precoder import Precoder
from hbf.networks import layers

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OF_BAD_ARGUMENTS = (TypeError, ValueError, AttributeError, IndexError, RuntimeError, NotImplementedError)
"""Exactly these. Their subclasses, such as that of a GPU without memory, have other causes."""
_PRECODER = "an hbf.Precoder of complex tensors [S, M, R] and [S, N, R, K]"


def _taking(needed: str, block: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return `block` with errors that set what is `needed` beside what it got. A call that works is not slowed."""

    @functools.wraps(block)
    def explained(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return block(*arguments, **keywords)
        except _OF_BAD_ARGUMENTS as error:
            if type(error) not in _OF_BAD_ARGUMENTS:
                raise
            given = _describe((*arguments, *keywords.values()))
            raise ArgumentError(f"hbf.{block.__name__} takes {needed}, and failed on {given}: {error}") from error

    explained.__module__ = __name__  # where pickle looks for it
    return explained


def _describe(value: object) -> str:
    if isinstance(value, Tensor | np.ndarray | Channels):
        return f"{type(value).__name__} {getattr(value, 'dtype', 'of')} {list(value.shape)}"
    return f"({', '.join(map(_describe, value))})" if isinstance(value, tuple) else f"{value!r:.40}"


def sum_rate(channels: Given, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return (1 / N) sum_{k, n} log2(1 + SINR[k, n]) as `[S]`, in bit/s/Hz, for `[S]` noise variances sigma^2.

    Called from a network's loss, it follows `training.interference_ramp` and `training.utility`.
    """
    if not isinstance(channels, Channels):  # those of a loss are not checked, which would wait for the GPU
        channels = as_channels(channels).to(precoder.digital.device)
    if tensors_of(channels)[0].dtype != precoder.digital.dtype:
        channels = in_precision_of(precoder.digital, channels)
    return rates.sum_rate(channels, precoder, noise)


sum_rate = _taking(f"channels [S, K, N, M], {_PRECODER} and a tensor [S] of noise variances", sum_rate)
full_power = _taking(_PRECODER, rates.full_power)
limit_power = _taking(_PRECODER, rates.limit_power)
sign_bits = _taking("a real tensor", layers.sign_bits)
phase_shifters = _taking("a real tensor of phases, and a number of bits or None", maths.phase_shifters)
wired = _taking("a tensor [..., M, R] and an hbf.System", wiring.wired)
steering = _taking("a real tensor [..., 2] of directions, and an array such as (8, 8)", maths.steering)
