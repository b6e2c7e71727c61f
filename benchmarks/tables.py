"""Printing Markdown tables."""

import math
import statistics

import torch

import hbf

STUDENT_T = 4.303
"""The 97.5% point for the two degrees of freedom of three seeds."""


def print_row(*texts: object) -> None:
    print("|", " | ".join(map(str, texts)), "|", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def mean_rate(scores: list[hbf.Score]) -> str:
    """Return the mean of one score or of three seeds' scores, with a 95% interval over the samples and the seeds."""
    if not scores:
        return ""
    mean = hbf.Score(torch.stack([score.rates for score in scores]).mean(0))
    of_seeds = STUDENT_T * statistics.stdev(s.mean for s in scores) / math.sqrt(len(scores)) if len(scores) > 1 else 0
    return f"{mean.mean:.2f} ± {math.hypot(mean.ci95, of_seeds):.2f}"
