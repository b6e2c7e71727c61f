"""This module finds out what a node's processors can really do."""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import torch

from hbf.errors import HbfError
from hbf.training.hardware import native_bf16
from pipeline.cluster.apart import VISIBLE_GPUS, call_apart
from pipeline.cluster.sizes import Gpu, Node

WRONG_BUILD_SIGNS = ("driver on your system is too old", "no kernel image", "driver version is insufficient")
"""With these words torch and CUDA say that a build does not fit a driver or a GPU."""
OTHER_BUILD = (
    "A driver before 580, or a V100, needs torch for CUDA 12.6: run 'make setup TORCH_INDEX_URL=URL', "
    "with the URL on PyTorch's installation page that ends in /whl/cu126."
)


@dataclass(frozen=True)
class GpuReport:
    """A report says whether a GPU works, and how much memory other processes have left on it."""

    gpu: Gpu
    problem: str | None = None
    free_bytes: int = 0
    total_bytes: int = 0
    bf16: bool = False


@dataclass(frozen=True)
class NodeReport:
    """A report says whether a node's GPUs work, and which of its processors compute in bf16 natively."""

    node: Node
    cpu_bf16: bool
    has_cuda: bool = False
    """This tells whether the node's torch was built for CUDA."""
    gpus: tuple[GpuReport, ...] = ()

    @property
    def gpu_bf16(self) -> bool:
        """Return whether every GPU that works has bf16."""
        return all(report.bf16 for report in self.gpus if not report.problem)


def inspect_node(node: Node, *, gpus: bool) -> NodeReport:
    """Report on the node that this runs on. With `gpus`, each of them runs a kernel, in a process of its own."""
    cpu_bf16 = native_bf16(torch.device("cpu"))
    if not (gpus and node.gpus):
        return NodeReport(node, cpu_bf16)
    has_cuda = torch.backends.cuda.is_built()
    with ThreadPoolExecutor() as threads:
        reports = threads.map(_inspect_apart if has_cuda else inspect_gpu, gpus_of(node))
    return NodeReport(node, cpu_bf16, has_cuda, tuple(reports))


def gpus_of(node: Node) -> list[Gpu]:
    """Return the GPUs of the node that this runs on, in the order of torch's devices."""
    visible = os.environ.get(VISIBLE_GPUS)
    ids = visible.split(",")[: node.gpus] if visible else map(str, range(node.gpus))
    return [Gpu(node.id, gpu_id, node.host) for gpu_id in ids]


def _inspect_apart(gpu: Gpu) -> GpuReport:
    try:
        return call_apart(gpu.id, partial(inspect_gpu, gpu))
    except HbfError as error:
        return GpuReport(gpu, str(error))


def inspect_gpu(gpu: Gpu) -> GpuReport:
    """Report on `gpu`, which must be this process's `cuda:0`. The process holds it from now on."""
    device = torch.device("cuda:0")
    if problem := gpu_problem(device):
        return GpuReport(gpu, problem)
    free_bytes, total_bytes = torch.cuda.mem_get_info(device)
    return GpuReport(gpu, None, free_bytes, total_bytes, native_bf16(device))


def gpu_problem(device: torch.device) -> str | None:
    """Return why torch cannot compute on a GPU, in its own words, or None if it can.

    `torch.cuda.is_available` is not enough: it is true for a GPU that this build has no kernels for.
    """
    if sys.platform == "darwin":
        return "the GPU is Apple's, which lacks the double precision that the signal maths needs."
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} was built without CUDA. Install a CUDA build of torch."
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            run_kernel(device)
        except Exception as error:
            messages = [str(error), *(str(warning.message) for warning in warned)]
            words = " ".join(" ".join(messages).split())
            advice = f"\n{OTHER_BUILD}" if any(sign in words for sign in WRONG_BUILD_SIGNS) else ""
            return f"torch {torch.__version__} cannot use the GPU: {words}{advice}"
    return None


def run_kernel(device: torch.device) -> None:
    """Run a small complex solve forward and backward, as a training step does, and wait for the result."""
    matrix = torch.eye(2, dtype=torch.complex64, device=device).repeat(3, 1, 1).requires_grad_()
    solution = torch.linalg.solve_ex(matrix @ matrix, matrix.detach()[..., :1]).result
    (gradient,) = torch.autograd.grad(solution.real.sum(), matrix)
    gradient.cpu()
