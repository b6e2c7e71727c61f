"""The command that reads other tools' channels: import."""

import math
import tempfile
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from hbf.errors import InputError


def import_channels(
    file: Annotated[
        Path, Argument(help="A tensor (.npy .npz .mat .h5 .pt) or a path list (those, .csv .txt .parquet).")
    ],
    out: Annotated[str, Option(metavar="DIR", help="A new folder or s3:// URI for the shards.")],
    variable: Annotated[str | None, Option(metavar="NAME", help="The array in the file, or REAL,IMAG.")] = None,
    axes: Annotated[str | None, Option(help="Tensor: its axes, such as sample,user,subcarrier,antenna.")] = None,
    preset: Annotated[
        Literal["deepmimo", "sionna", "sionna-rt", "quadriga"] | None,
        Option(case_sensitive=False, help="Tensor: a tool's axes and element order."),
    ] = None,
    array: Annotated[str | None, Option(metavar="NYxNZ", help="Tensor: the sides of the array.")] = None,
    order: Annotated[
        Literal["z-fastest", "y-fastest", "z-down"] | None,
        Option(help="Tensor: its element order. Default: the preset's, or z-fastest."),
    ] = None,
    conjugate: Annotated[bool, Option("--conjugate", help="Tensor: conjugate it.")] = False,
    select: Annotated[
        list[str] | None, Option(metavar="AXIS=INDEX", help="Tensor: keep one entry of a spare axis.")
    ] = None,
    columns: Annotated[str | None, Option(help="Paths: FIELD=COLUMN,... or a field or _ for each column.")] = None,
    separator: Annotated[str | None, Option(metavar="LINE", help="Paths: the line between users, or 'blank'.")] = None,
    bandwidth: Annotated[float | None, Option(metavar="HZ", help="Paths: the bandwidth.")] = None,
    angles: Annotated[
        Literal["deg", "rad"] | None, Option(case_sensitive=False, help="Paths: unit of angles and phases.")
    ] = None,
    power: Annotated[Literal["db", "linear"] | None, Option(case_sensitive=False, help="Paths: unit of power.")] = None,
    delay: Annotated[Literal["s", "us", "ns"], Option(help="Paths: unit of delay.")] = "s",
    facing: Annotated[
        float, Option(metavar="DEG", min=-360, max=360, help="Paths: azimuth of the panel's normal.")
    ] = 0,
    tilt: Annotated[float, Option(metavar="DEG", min=-90, max=90, help="Paths: elevation of the panel's normal.")] = 0,
    normalize: Annotated[Literal["user", "global", "none"], Option(help="What gets a mean |h|^2 of 1.")] = "user",
    split: Annotated[str, Option(help="Shares of the users for training, validation and test.")] = "0.8,0.1,0.1",
    seed: Annotated[int, Option(min=0, help="Of the split and of missing phases.")] = 0,
) -> None:
    """Turn channel tensors or ray-traced paths into shards for 'channel: {model: file}'."""
    if not file.is_file():
        raise InputError(f"{file} is not a file")
    shares, selected = _shares(split), dict(map(_selection, select or []))

    from pipeline.importing import arrays, binary_table, dense, paths, pool
    from pipeline.importing.columns import parse_mapping
    from pipeline.importing.text_table import read_text
    from pipeline.storage.store import Store

    target, suffix = Store.at(out), file.suffix.lower()
    pool.check_target(target)
    of_paths = any([columns, separator, bandwidth, angles, power, facing, tilt]) or suffix not in arrays.SUFFIXES
    if of_paths and any([axes, preset, array, order, conjugate, select]):
        raise InputError(
            "--axes, --preset, --array, --order, --conjugate and --select are for tensors "
            f"({' '.join(arrays.SUFFIXES)}); a path list takes none of them"
        )
    with tempfile.TemporaryDirectory(prefix="hbf-import-") as scratch:
        if not of_paths:
            sides = dense.parse_array(array) if array else None
            with arrays.open_arrays(file) as opened:
                users = dense.read_dense(
                    opened, dense.DenseLayout(variable, axes, preset, sides, order, conjugate, selected), Path(scratch)
                )
        else:
            mapping = parse_mapping(columns)
            if suffix in arrays.SUFFIXES:
                with arrays.open_arrays(file) as opened:
                    rows = binary_table.read_arrays(opened, mapping, variable)
            elif suffix in (".parquet", ".pq"):
                rows = binary_table.read_parquet(file, mapping)
            else:
                rows = read_text(file, mapping, separator)
            users = paths.read_paths(rows, paths.PathLayout(bandwidth, angles, power, delay, facing, tilt, seed))
        catalog = pool.write_pool(users, target, normalize, shares, seed)
    for name, note in (catalog.notes | {"digest": catalog.digest}).items():
        print(f"{name:<11} {note}")
    print(f"\nUse it with: channel: {{model: file, path: {out}}}")


def _shares(text: str) -> tuple[float, ...]:
    try:
        shares = tuple(map(float, text.split(",")))
    except ValueError:
        shares = ()
    if len(shares) != 3 or min(shares) < 0 or not 0 < sum(shares) < math.inf:
        raise InputError(f"--split {text}: expected three shares, such as 0.8,0.1,0.1")
    return shares


def _selection(text: str) -> tuple[str, int]:
    axis, _, index = text.partition("=")
    if not index.strip().isdecimal():
        raise InputError(f"--select {text}: expected AXIS=INDEX, counted from 0")
    return axis.strip().lower(), int(index)
