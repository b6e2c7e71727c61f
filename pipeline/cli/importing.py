"""`hbf import` is the command that reads other tools' channels."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.importing.options import (
    AngleUnit,
    DelayUnit,
    Normalization,
    Options,
    Order,
    Pairs,
    PowerUnit,
    PresetName,
    parse_selection,
)


def import_channels(
    file: Annotated[
        list[Path],
        Argument(help="Files or a folder: tensors (.npy .npz .mat .h5 .pt) or path lists (those, .csv .txt .parquet)."),
    ],
    out: Annotated[str, Option(metavar="DIR", help="A new folder or s3:// URI for the shards.")],
    preset: Annotated[PresetName | None, Option(case_sensitive=False, help="A tool's layout.")] = None,
    variable: Annotated[
        str | None, Option(metavar="NAME", help="The array or struct in the file, or REAL,IMAG.")
    ] = None,
    axes: Annotated[
        str | None, Option(help="The axes of the arrays, such as sample,user,subcarrier,antenna or path,user.")
    ] = None,
    select: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="Keep one entry of a spare axis, station or polarization, or 'all'; or a column's value or LOW:HIGH.",
        ),
    ] = None,
    array: Annotated[str | None, Option(metavar="NYxNZ", help="Tensor: the panel's width and height.")] = None,
    order: Annotated[
        Order | None, Option(help="Tensor: its element order. Default: the preset's, or z-fastest.")
    ] = None,
    pairs: Annotated[
        Pairs | None, Option(help="Tensor: how the antenna axis holds two polarizations, or real and imaginary parts.")
    ] = None,
    conjugate: Annotated[bool, Option("--conjugate", help="Tensor: conjugate it.")] = False,
    columns: Annotated[str | None, Option(help="Paths: FIELD=COLUMN,... or a field or _ for each column.")] = None,
    separator: Annotated[str | None, Option(metavar="LINE", help="Paths: the line between users, or 'blank'.")] = None,
    bandwidth: Annotated[float | None, Option(metavar="HZ", help="Paths: the bandwidth.")] = None,
    angles: Annotated[AngleUnit | None, Option(case_sensitive=False, help="Paths: unit of angles.")] = None,
    phase: Annotated[
        AngleUnit | None, Option(case_sensitive=False, help="Paths: unit of phases. Default: that of angles.")
    ] = None,
    power: Annotated[PowerUnit | None, Option(case_sensitive=False, help="Paths: unit of power or loss.")] = None,
    delay: Annotated[DelayUnit, Option(help="Paths: unit of delay.")] = "s",
    facing: Annotated[
        float, Option(metavar="DEG", min=-360, max=360, help="Paths: azimuth of the panel's normal.")
    ] = 0,
    tilt: Annotated[float, Option(metavar="DEG", min=-90, max=90, help="Paths: elevation of the panel's normal.")] = 0,
    sector: Annotated[
        str | None,
        Option(metavar="DEG", help="Paths: keep the users in a sector this wide, such as 120, or from LOW,HIGH."),
    ] = None,
    min_gain_db: Annotated[
        float | None, Option(metavar="DB", help="Keep the users whose gain in the file is at least this.")
    ] = None,
    normalize: Annotated[Normalization, Option(help="What gets a gain of 1: each user, or their mean.")] = "user",
    split: Annotated[str, Option(help="Shares of the users for training, validation and test.")] = "0.8,0.1,0.1",
    split_by: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Keep each value of a column, variable or axis in one split, or each 'station' or 'file'. "
            "NAME=VALUE tests on that value. X,Y, 'position' or 'azimuth' cuts strips, and X,Y:SIDE squares.",
        ),
    ] = None,
    seed: Annotated[int, Option(min=0, help="Of the split and of missing phases.")] = 0,
) -> None:
    """Turn channel tensors or ray-traced paths into shards for 'channel: {model: file}'.

    Given only FILE and --out, it lists what the file holds and suggests flags that it has tried on the data.
    """
    flags = {name: value for name, value in locals().items() if name not in ("file", "out")}
    flags["select"] = parse_selection(select or [])
    options = Options(**flags)

    from hbf.settings.system import gain_warnings
    from pipeline.importing.run import import_files
    from pipeline.importing.writing import PICTURE

    catalog = import_files(file, out, options)
    for name, note in (catalog.notes | {"digest": catalog.digest, "picture": f"{out.rstrip('/')}/{PICTURE}"}).items():
        print(f"{name:<11} {note}")
    for warning in [*catalog.warnings, *gain_warnings(catalog.gain)]:
        print(f"warning: {warning}.")
    print(f"\nUse it with: channel: {{model: file, path: {out}}}")
