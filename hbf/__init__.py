"""Hybrid beamforming on torch: channels, networks, baselines and one scorer.

The public names are listed in `__init__.pyi`. They load on first use, so that importing `hbf` is instant.
"""

import os

import lazy_loader

# Torch reads these when it is imported. Without them, a solve on a GPU needs a C compiler for its backward pass,
# and one of over 16 x 16 waits for the whole device.
os.environ.setdefault("TORCH_DISABLE_NATIVE_JIT", "1")
os.environ.setdefault("TORCH_LINALG_PREFER_CUSOLVER", "1")

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
