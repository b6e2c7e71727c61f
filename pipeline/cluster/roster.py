"""This module judges each GPU by itself, and keeps track of those that a run leaves out. It does not talk to Ray."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from pipeline.cluster.hardware import GpuReport, gpus_of, inspect_node
from pipeline.cluster.sizes import Gpu, Node
from pipeline.common.text import grouped

LEAST_FREE_BYTES = 10**9
"""A GPU with less than this cannot hold CUDA's libraries and a small job."""
BUSY_SHARE = 0.5
"""A GPU is busy if its free memory is below this share both of its own total, and of what the freest GPU has."""


class Roster:
    """A roster has the GPUs that take jobs, and those that are left out for the rest of the run."""

    def __init__(self, reports: Iterable[GpuReport] = ()) -> None:
        self.usable: dict[Gpu, int] = {}
        """This has the bytes that were free on each usable GPU when the run first saw it."""
        self.left_out: dict[Gpu, str] = {}
        """This has the reason for each."""
        reports = list(reports)
        freest = max((report.free_bytes for report in reports), default=0)
        for report in reports:
            enough = max(LEAST_FREE_BYTES, BUSY_SHARE * min(report.total_bytes, freest))
            if report.problem or report.free_bytes < enough:
                self.leave_out(report.gpu, report.problem or too_little(report.free_bytes))
            else:
                self.usable[report.gpu] = report.free_bytes

    @classmethod
    def of(cls, node: Node) -> "Roster":
        """Return the roster of the node that this runs on."""
        return cls(inspect_node(node, gpus=True).gpus)

    @property
    def freest(self) -> Gpu | None:
        """Return the usable GPU that had the most free memory, if there is one."""
        return max(self.usable, key=self.usable.__getitem__, default=None)

    def freest_device(self, node: Node) -> torch.device:
        """Return `freest` as a device of this process, which runs on `node`, or else the CPU."""
        return torch.device("cuda", gpus_of(node).index(self.freest)) if self.freest else torch.device("cpu")

    def leave_out(self, gpu: Gpu, reason: str) -> str:
        """Give `gpu` no further job, and return a sentence that says so."""
        self.usable.pop(gpu, None)
        self.left_out[gpu] = reason
        return f"{gpu} is left out: {reason}"

    def has_other_than(self, gpu: Gpu) -> bool:
        """Return whether the run could go on without `gpu`."""
        return bool(self.usable.keys() - {gpu})

    def remaining(self, node: Node) -> Node:
        """Return `node` without the GPUs that are left out."""
        return replace(node, gpus=node.gpus - sum(gpu.node == node.id for gpu in self.left_out))

    def reasons(self) -> list[str]:
        """Return a sentence for each reason to leave GPUs out, which names those GPUs."""
        return [
            f"{', '.join(map(str, gpus))} {'is' if len(gpus) == 1 else 'are'} left out: {reason}"
            for reason, gpus in grouped(self.left_out, self.left_out.__getitem__).items()
        ]


def too_little(free_bytes: int) -> str:
    """Return the reason to leave out a GPU that has only so much memory to give."""
    return f"only {free_bytes / 1e9:.1f} GB of memory is free."
