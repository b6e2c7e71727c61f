"""Commands that take a trained model: precode and reproduce."""

import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from hbf.errors import InputError
from pipeline.cli.options import TrackingUri

TrustPlugin = Annotated[bool, typer.Option("--trust-plugin", help="Run the code of a user's own network.")]


def precode(
    model: Annotated[str, typer.Argument(help="A model file, or its MLflow URI runs:/RUN_ID/model.")],
    channels: Annotated[Path, typer.Argument(help="A .npy file, complex [samples, K, N_c, M].")],
    out: Annotated[Path, typer.Option(metavar="F.npz", help="Gets 'analog', 'digital' and 'sum_rate'.")],
    snr_db: Annotated[float | None, typer.Option(help="Default: as trained.")] = None,
    seed: Annotated[int, typer.Option(help="Of the pilot noise.")] = 0,
    tracking_uri: TrackingUri = None,
    trust_plugin: TrustPlugin = False,
) -> None:
    """Send a model's pilots through the given channels, and write the precoders that it chooses."""
    import numpy as np
    import torch

    import hbf
    from pipeline.results.precoders import precode_to_arrays
    from pipeline.storage.store import Store
    from pipeline.storage.workspace import RUNS, sqlite_uri

    with tempfile.TemporaryDirectory() as scratch:
        if model.startswith("runs:/"):
            from pipeline.tracking.model import download_model

            model = download_model(model, tracking_uri or sqlite_uri(Store.at(RUNS)), scratch)
        network = hbf.load_model(model, trust_plugin=trust_plugin, **({} if snr_db is None else {"snr_db": snr_db}))
    try:
        h = np.load(channels, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {channels} as a .npy array: {error}") from error
    system = network.system
    shape = (system.users, system.subcarriers, system.antennas)
    if not isinstance(h, np.ndarray) or h.dtype.kind != "c" or h.shape[1:] != shape or not len(h):
        found = f"{h.dtype} {list(h.shape)}" if isinstance(h, np.ndarray) else "a .npz archive"
        raise InputError(f"{channels} holds {found}; this model needs complex [samples, {', '.join(map(str, shape))}]")
    if out.resolve() in (channels.resolve(), Path(model).resolve()):
        raise InputError(f"--out {out} would overwrite an input")

    def batches() -> Iterator[hbf.Channels]:
        for start in range(0, len(h), 1024):
            batch = torch.from_numpy(np.array(h[start : start + 1024], np.complex64))
            if not (finite := batch.isfinite().flatten(1).all(1)).all():
                raise InputError(f"{channels}: sample {start + int(finite.int().argmin())} has NaN or infinite values")
            yield hbf.DenseChannels(batch)

    arrays, result = precode_to_arrays(network, batches(), seed)
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    Store.at(out.parent).write(out.name, content.getvalue())
    print(f"Wrote {len(h)} precoders to {out}. Sum rate: {result} bit/s/Hz.")
    if not 0.01 < (gain := float(np.mean(np.abs(h[:1024]) ** 2))) < 100:
        print(f"warning: the mean |h|^2 is {gain:.3g}, but models are trained near 1. Scale the channels first.")


def reproduce(
    run: Annotated[str, typer.Argument(metavar="RUN", help="An MLflow run id, or a model file in a study's folder.")],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The study's folder, if it is not under runs/.")
    ] = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Repeat one run from its recorded settings, seed and threads, and report the difference."""
    from pipeline.cli.display import console, print_table
    from pipeline.workflows.reproduce import locate, repeat

    differences, notes = repeat(*locate(run, out, tracking_uri))
    rows = [(name, f"{then:.6f}", f"{now:.6f}", f"{now - then:+.1e}") for name, then, now in differences]
    print_table(["", "recorded", "repeated", "difference"], rows)
    console.print("\n".join(notes))
