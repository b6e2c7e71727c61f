"""Commands that take a trained model: precode and reproduce."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import typer

from hbf.errors import InputError
from pipeline.cli.options import TrackingUri

TrustPlugin = Annotated[bool, typer.Option("--trust-plugin", help="Run the plug-in code that comes with it.")]


def precode(
    model: Annotated[str, typer.Argument(help="A model file, or its MLflow URI runs:/RUN_ID/model.")],
    channels: Annotated[
        str,
        typer.Argument(
            help="A .npy, .npz or .mat file with complex h [samples, K, N_c, M], of which a user receives h^H x. "
            "Or a folder that 'hbf import' wrote."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="F.npz|F.mat",
            help="Gets 'analog', 'digital', 'sum_rate', 'snr_db', 'pilots', 'bits', and a folder's 'channels'.",
        ),
    ],
    snr_db: Annotated[float | None, typer.Option(help="Default: as trained.")] = None,
    seed: Annotated[int, typer.Option(help="Of the pilot noise, and of the groups drawn from a folder.")] = 0,
    split: Annotated[
        Literal["train", "validation", "test"] | None, typer.Option(help="Folder: whose users. Default: test.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(min=1, help="Folder: groups to draw. Default: each user once, in at most 4096.")
    ] = None,
    tracking_uri: TrackingUri = None,
    trust_plugin: TrustPlugin = False,
) -> None:
    """Send a model's pilots through the given channels, and write the precoders that it chooses."""
    import hbf
    from hbf.settings.mix import Mix
    from pipeline.common.phrases import phrase
    from pipeline.data.given import batches_of, draw_imported, read_samples
    from pipeline.importing import exchange
    from pipeline.results.precoders import CONVENTION, precode_to_arrays
    from pipeline.storage.store import Store
    from pipeline.storage.workspace import RUNS, sqlite_uri

    with tempfile.TemporaryDirectory() as scratch, _printed_warnings():
        if model.startswith("runs:/"):
            from pipeline.tracking.model import download_model

            model = download_model(model, tracking_uri or sqlite_uri(Store.at(RUNS)), scratch)
        network = hbf.load_model(model, trust_plugin=trust_plugin, **({} if snr_db is None else {"snr_db": snr_db}))
    system = network.system
    if out.resolve() in (Path(channels).resolve(), Path(model).resolve()):
        raise InputError(f"--out {out} would overwrite an input")
    is_imported = "://" in channels or Path(channels).is_dir()
    if is_imported:
        with _printed_warnings():
            h = draw_imported(channels, system, split or "test", samples, seed)
    elif split or samples:
        raise InputError(f"--split and --samples are for an imported folder, which {channels} is not")
    elif Path(channels).suffix.lower() in exchange.SUFFIXES:
        h = exchange.read_channels(Path(channels), system)
    else:
        h = read_samples(Path(channels), system)

    with _printed_warnings():
        arrays, result = precode_to_arrays(network, batches_of(h, channels), seed)
    exchange.write_arrays(out, arrays | ({"channels": h} if is_imported else {}) | {"convention": CONVENTION})
    snr = phrase("system.snr_db", system.model_dump(mode="json")["snr_db"])
    print(f"Wrote {len(h)} precoders to {out}. Sum rate: {result} bit/s/Hz at {snr}.")
    if isinstance(system.snr_db, Mix):
        print("Each sample drew its SNR from the mix that the model was trained on. --snr-db gives all the same.")
    print(CONVENTION)


@contextlib.contextmanager
def _printed_warnings() -> Iterator[None]:
    """Within this, warnings are printed as the command's own, without Python's file and line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}")
        warnings.simplefilter("always", UserWarning)
        yield


def reproduce(
    run: Annotated[str, typer.Argument(metavar="RUN", help="An MLflow run id, or a model file in a study's folder.")],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The study's folder, if it is not under runs/.")
    ] = None,
    tracking_uri: TrackingUri = None,
    trust_plugin: TrustPlugin = False,
) -> None:
    """Repeat one run from its recorded settings, seed and threads, and report the difference."""
    from pipeline.cli.display import console, print_table
    from pipeline.workflows.reproduce import locate, repeat

    differences, notes = repeat(*locate(run, out, tracking_uri), trust_plugin=trust_plugin)
    rows = [(name, f"{then:.6f}", f"{now:.6f}", f"{now - then:+.1e}") for name, then, now in differences]
    print_table(["", "recorded", "repeated", "difference"], rows)
    console.print("\n".join(notes))
