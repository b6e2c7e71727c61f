"""A second device on a machine that has only a CPU.

Its tensors hold real values in CPU tensors. Each operation is held to CUDA's rules, noted in a log, and then run on
the CPU. Sums are then rounded in a way that depends on their shapes, as CUDA chooses its kernels by those.
Torch cannot forget a device, so only a process of its own may call `register`.
"""

import contextlib
import functools
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch._C import DispatchKey
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

NAME = "simulated"
CPU = torch.device("cpu")
WAITING = {
    *("_local_scalar_dense", "equal", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"),
}
"""CUDA's host waits for these: it needs a value, a status, or the size of the result."""
FACTORING = {"_linalg_solve_ex", "linalg_inv_ex", "linalg_lu_factor_ex", "_linalg_slogdet", "_linalg_det"}
LARGEST_FOR_CUBLAS = 16
"""Unless cuSOLVER is preferred, torch hands a batch of larger matrices to MAGMA, which waits for the whole device."""
LOOPING = {"linalg_qr", "_linalg_eigh"}
"""CUDA may launch these for each matrix of a batch in turn."""
SUMMING = {"mm", "bmm", "addmm", "baddbmm", "mv", "convolution", "sum", "mean", "_fft_c2c", "_fft_r2c", "_fft_c2r"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

_random_state = torch.Generator()
_libraries = []  # their kernels last as long as they do


@dataclass
class Log:
    """The names of the operations of each kind."""

    waits: list = field(default_factory=list)
    loops: list = field(default_factory=list)
    uploads: list = field(default_factory=list)
    host_draws: list = field(default_factory=list)
    kernels: list = field(default_factory=list)
    """With the shapes of their inputs."""


class Resident(torch.Tensor):
    """A tensor on the simulated device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, content):
        layout = {"strides": content.stride(), "storage_offset": content.storage_offset(), "dtype": content.dtype}
        tensor = cls._make_wrapper_subclass(cls, content.shape, device=torch.device(NAME, 0), **layout)
        tensor.content = content
        if content.is_conj():
            torch._C._set_conj(tensor, True)
        if content.is_neg():
            torch._C._set_neg(tensor, True)
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {}, Log())

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.content} on {NAME}"

    def __reduce_ex__(self, protocol):
        """It loads on the CPU, as a CUDA tensor does under `map_location`."""
        return self.content.detach().__reduce_ex__(protocol)


def _tensors(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value)
    return found


def _converted(value, convert):
    if isinstance(value, torch.Tensor):
        return convert(value)
    if isinstance(value, list | tuple):
        return type(value)(_converted(item, convert) for item in value)
    return value


def _content(tensor):
    return tensor.content if isinstance(tensor, Resident) else tensor


def _note_copy(name, source, arrives, non_blocking, log):
    if isinstance(source, Resident) == arrives:
        return
    if arrives:
        log.uploads.append(name)
    if not (arrives and non_blocking):
        log.waits.append(name)


def _check_kernel(name, writes, args, tensors, log):
    """CUDA takes CPU tensors only as scalars that it reads, and as indices, which it copies."""
    on_host = [tensor for tensor in tensors if not isinstance(tensor, Resident)]
    if name in INDEXING and isinstance(args[0], Resident):
        indices = _tensors(args[1])
        for index in indices:
            _note_copy(name, index, True, False, log)
        if any(index.dtype == torch.bool for index in indices):
            log.waits.append(name)
        on_host = [tensor for tensor in _tensors(args[2:]) if not isinstance(tensor, Resident)]
    writes_to_host = writes and any(tensor is args[0] for tensor in on_host)
    if writes_to_host or any(tensor.ndim for tensor in on_host):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got {NAME} and cpu")
    if name in WAITING or (name in FACTORING and _goes_to_magma(args[0])):
        log.waits.append(name)
    if name in LOOPING and _is_batch(args[0]):
        log.loops.append(name)


def _is_batch(matrices):
    return matrices.shape[:-2].numel() > 1


def _goes_to_magma(matrices):
    prefers_cusolver = torch.backends.cuda.preferred_linalg_library().name == "Cusolver"
    return _is_batch(matrices) and matrices.shape[-1] > LARGEST_FOR_CUBLAS and not prefers_cusolver


def _round_by_shape(result):
    """Flip the last bit of about half the values, chosen by each value and the shape. Short, exact values stay."""
    if result.dtype in (torch.float32, torch.complex64) and not result.is_conj():
        bits = (torch.view_as_real(result) if result.is_complex() else result).numpy().view(np.uint32)
        salt = zlib.crc32(repr(result.shape).encode()) | 1
        bits ^= (np.multiply(bits >> 1, salt, dtype=np.uint32) >> 31) * (bits & 0xFE != 0)


@functools.cache
def _traits(operation):
    """Return its name, and whether it draws, changes a view in place, and writes to an argument."""
    tags = operation.tags
    name = operation.overloadpacket.__name__
    return name, torch.Tag.nondeterministic_seeded in tags, torch.Tag.inplace_view in tags, operation._schema.is_mutable


def _execute(operation, args, kwargs, log):
    name, is_random, changes_view, writes = _traits(operation)
    tensors = _tensors([*args, *kwargs.values()])
    residents = [tensor for tensor in tensors if isinstance(tensor, Resident)]
    if name == "copy_":
        on_device = isinstance(args[0], Resident)
    elif kwargs.get("device") is not None:
        on_device = kwargs["device"].type == NAME
    else:
        on_device = bool(residents)
    if not (on_device or residents):
        if is_random:
            log.host_draws.append(name)
        return operation(*args, **kwargs)

    if name == "copy_":
        _note_copy(name, args[1], on_device, any(args[2:]), log)
    elif name == "_to_copy":
        _note_copy(name, args[0], on_device, kwargs.get("non_blocking"), log)
    elif residents:
        _check_kernel(name, writes, args, tensors, log)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    log.kernels.append((name, [tensor.shape for tensor in tensors]))

    result = _on_cpu(operation, args, kwargs, is_random)
    if not on_device:
        return result
    if name in SUMMING:
        _round_by_shape(result)
    if changes_view:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if not writes:
        return _converted(result, Resident)
    written = {id(tensor.content): tensor for tensor in residents}
    return _converted(result, lambda content: written[id(content)] if id(content) in written else Resident(content))


def _on_cpu(operation, args, kwargs, is_random):
    options = {key: _converted(value, _content) for key, value in kwargs.items()}
    if "device" in options:
        options["device"] = CPU
    # Torch has switched off lazy conjugation and negation by now, but the contents still need them.
    with (
        torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Negative, False),
        _own_random_state() if is_random else contextlib.nullcontext(),
    ):
        return operation(*_converted(args, _content), **options)


@contextlib.contextmanager
def _own_random_state():
    """As on a GPU, the CPU's generator neither gives nor restores the device's numbers."""
    of_host = torch.get_rng_state()
    torch.set_rng_state(_random_state.get_state())
    try:
        yield
    finally:
        _random_state.set_state(torch.get_rng_state())
        torch.set_rng_state(of_host)


class _Operations(TorchDispatchMode):
    """Sees the operations that have no tensor of the device among their inputs, too."""

    def __init__(self, log):
        super().__init__()
        self.log = log

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against that is slow

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {}, self.log)


class _PythonValues(TorchFunctionMode):
    """Torch turns Python values into tensors out of sight of `_Operations`, so this makes them on the CPU first."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **(kwargs | {"device": None})).to(kwargs["device"])
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(args[0].device)
        if function is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor):
            return function(args[0], args[1], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


@contextlib.contextmanager
def running():
    """Within this the device can be used. It yields the `Log`."""
    log = Log()
    with torch.autograd.set_multithreading_enabled(False), _PythonValues(), _Operations(log):
        yield log


def register():
    """Make the device known to torch, before any backward pass, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    module = getattr(torch, NAME)
    module.manual_seed_all = _random_state.manual_seed
    module.get_rng_state = lambda device: _random_state.get_state()
    module.set_rng_state = lambda state, device: _random_state.set_state(state)
    module.get_amp_supported_dtype = lambda: [torch.bfloat16]
    _autocast_like_cuda()
    return torch.device(NAME, 0)


def _autocast_like_cuda():
    """The CPU casts other operations than CUDA does. Torch's header lists those of CUDA."""
    header = Path(torch.__file__).with_name("include").joinpath("ATen/autocast_mode.h").read_text()
    kernels = torch.library.Library("aten", "IMPL")
    others = torch.library.Library("_", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    _libraries.extend([kernels, others])
    for policy in ("LOWER_PRECISION_FP", "FP32", "FP32_SET_OPT_DTYPE", "PROMOTE"):
        listed = header.split(f"#define AT_FORALL_{policy}(_)")[1].split("\n\n")[0]
        for name, overload in re.findall(r"_\((\w+),? ?(\w*)\)", listed):
            operation = getattr(getattr(torch.ops.aten, name), overload or "default")
            kernels.impl(operation, _casting(operation, policy), "AutocastPrivateUse1")


def _casting(operation, policy):
    def is_cast(tensor):
        return isinstance(tensor, Resident) and tensor.dtype in (torch.float32, torch.bfloat16)

    def kernel(*args, **kwargs):
        dtype = torch.bfloat16 if policy == "LOWER_PRECISION_FP" else torch.float32
        if policy == "PROMOTE" and all(tensor.dtype != torch.float32 for tensor in _tensors(args)):
            dtype = torch.bfloat16
        with torch._C._SetExcludeDispatchKeyGuard(DispatchKey.AutocastPrivateUse1, True):
            return operation(
                *_converted(args, lambda tensor: tensor.to(dtype) if is_cast(tensor) else tensor), **kwargs
            )

    return kernel
