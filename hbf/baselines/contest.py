"""Choosing among candidates on validation channels, with few samples for those that are plainly behind.

The constants were chosen by hand.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.link import Link, Sender, channels_at_data
from hbf.link.metrics import MetricFunction
from hbf.link.precoder import Precoder, user_rates
from hbf.link.scoring import BATCH
from hbf.seeds import stream

Candidate = TypeVar("Candidate")

ROUND_ENDS = (64, 128, *range(BATCH, 4096 + 1, BATCH))
"""The numbers of samples after which candidates are dropped."""
STANDARD_ERRORS = 2
WORTH_SEEKING = 0.01
"""A candidate stays while it may be ahead of the leader by this share, at that many standard errors."""
TIE = 0.001
"""Of candidates that are within this share of the best, the first leads."""


class Contest:
    """Gives all candidates the same validation samples, with the same noise and impairments, round by round."""

    def __init__(self, sender: Sender, validation: Channels, metric: MetricFunction) -> None:
        self._sender = sender
        self._metric = metric
        rounds = itertools.pairwise((0, *ROUND_ENDS))
        self._batches = [validation[start:stop] for start, stop in rounds if start < len(validation)]

    def link(self, batch: int) -> Link:
        """Return a new link over the samples of one round, which draws the same numbers each time."""
        return Link(self._sender, self._batches[batch], stream("contest", batch))

    def values(self, precoder: Precoder, batch: int) -> Tensor:
        """Return the metric `[S]` that `precoder` reaches on the samples of one round."""
        link = self.link(batch)
        return self._metric(user_rates(channels_at_data(link), precoder, link.noise), self._sender.system)

    def winner(
        self, candidates: Iterable[Candidate], values: Callable[[Candidate, int], Tensor], least_samples: int = 0
    ) -> Candidate:
        """Return the candidate with the highest mean of its `values` (`[S]`) in each round. List the simplest first.

        After each round, one is dropped if its paired lead d over the leader has, on the n >= `least_samples` so far,

            mean(d) + STANDARD_ERRORS std(d) / sqrt(n) <= WORTH_SEEKING |the leader's mean|.
        """
        remaining = list(dict.fromkeys(candidates))
        table = torch.zeros(len(remaining), 0, dtype=torch.float64)
        leader = remaining[0]
        for batch in range(len(self._batches)):
            if len(remaining) == 1:
                break
            table = torch.cat([table, torch.stack([values(one, batch).cpu() for one in remaining])], 1)
            means = table.mean(1)
            first = int((means >= means.max() - TIE * means.max().abs()).int().argmax())
            leader = remaining[first]
            leads = table - table[first]
            hopes = leads.mean(1) + STANDARD_ERRORS * leads.std(1, correction=0) / table.shape[1] ** 0.5
            stays = (hopes > WORTH_SEEKING * means[first].abs()) | (table.shape[1] < least_samples)
            stays[first] = True
            remaining = list(itertools.compress(remaining, stays.tolist()))
            table = table[stays]
        return leader
