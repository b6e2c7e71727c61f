"""What MLflow runs to load a logged model. A copy goes into each one, so it imports nothing of `pipeline`."""

import atexit
import importlib.util
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

ARCHIVE = "hbf.zip"
"""The `hbf` package that trained the model, beside the model file."""


class Beamformer:
    """Precodes channels with a stored network."""

    def __init__(self, network: Any) -> None:
        self.network = network

    def get_raw_model(self) -> Any:
        """Return the `hbf.Network`."""
        return self.network

    def predict(self, model_input: Any, params: Any = None) -> dict[str, np.ndarray]:
        """Map `[S, K, N, M]` channels to `analog`, `digital` and each sample's `sum_rate`.

        JSON has no complex numbers. So the channels may also be real, with a last axis for the real and the imaginary
        part, and the precoders then have such an axis too. A fully digital network gives no `analog`.
        """
        import hbf

        h = np.asarray(model_input)
        system = self.network.system
        shape = (system.users, system.subcarriers, system.antennas)
        in_parts = h.dtype.kind in "fi" and h.shape[1:] == (*shape, 2)
        if not in_parts and (h.dtype.kind != "c" or h.shape[1:] != shape):
            sizes = ", ".join(map(str, shape))
            needed = f"complex [samples, {sizes}] or real [samples, {sizes}, 2]"
            raise hbf.InputError(f"this model needs channels as {needed}, not {h.dtype} {list(h.shape)}")
        precoder, score = hbf.precode(self.network, (h[..., 0] + 1j * h[..., 1] if in_parts else h).astype("c8"))
        arrays = {name: part.numpy(force=True) for name, part in precoder._asdict().items() if part is not None}
        if in_parts:
            arrays = {name: np.stack([part.real, part.imag], -1) for name, part in arrays.items()}
        return arrays | {"sum_rate": score.rates.numpy()}


def _load_pyfunc(path: str) -> Beamformer:
    """Load a model file with the installed `hbf`, or where there is none, with the one that the model brings."""
    if importlib.util.find_spec("hbf") is None:
        folder = tempfile.mkdtemp(prefix="hbf-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        shutil.unpack_archive(Path(path).with_name(ARCHIVE), folder)
        sys.path.append(folder)
    import hbf

    # An MLflow model can run any code when it loads, so whoever loads it already trusts it.
    return Beamformer(hbf.load_model(path, trust_plugin=True))
