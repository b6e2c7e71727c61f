"""This module finds out what a node's processors can really do."""

import sys
import warnings
from dataclasses import dataclass

import torch

from hbf.training.hardware import native_bf16
from pipeline.cluster.sizes import Node


@dataclass(frozen=True)
class NodeReport:
    """A report says whether a node's GPUs work, and which of its processors compute in bf16 natively."""

    node: Node
    cpu_bf16: bool
    has_cuda: bool = False
    """This tells whether the node's torch was built for CUDA."""
    gpu_problem: str | None = None
    gpu_bf16: bool = False
    gpu_bytes: int = 0
    """The node's fullest GPU has this much free memory. Other people's processes may hold the rest."""


def inspect_node(node: Node, *, gpus: bool) -> NodeReport:
    """Report on the node that this runs on. With `gpus`, each of them must run a kernel."""
    cpu_bf16 = native_bf16(torch.device("cpu"))
    if not (gpus and node.gpus):
        return NodeReport(node, cpu_bf16)
    count = max(1, torch.cuda.device_count())  # if torch sees none, trying one tells why
    devices = [torch.device("cuda", index) for index in range(count)]
    for device in devices:
        if problem := gpu_problem(device):
            return NodeReport(node, cpu_bf16, has_cuda=torch.backends.cuda.is_built(), gpu_problem=problem)
    free_bytes = min(torch.cuda.mem_get_info(device)[0] for device in devices)
    gpu_bf16 = all(native_bf16(device) for device in devices)
    return NodeReport(node, cpu_bf16, has_cuda=True, gpu_bf16=gpu_bf16, gpu_bytes=free_bytes)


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
            words = " ".join(messages).split()
            return f"torch {torch.__version__} cannot use {device}: {' '.join(words)}"
    return None


def run_kernel(device: torch.device) -> None:
    """Run a small complex solve forward and backward, as a training step does, and wait for the result."""
    matrix = torch.eye(2, dtype=torch.complex64, device=device).repeat(3, 1, 1).requires_grad_()
    solution = torch.linalg.solve_ex(matrix @ matrix, matrix.detach()[..., :1]).result
    (gradient,) = torch.autograd.grad(solution.real.sum(), matrix)
    gradient.cpu()
