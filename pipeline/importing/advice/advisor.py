"""What to say when the flags do not read a file: what it holds, and the command that would probably read it."""

import contextlib
import dataclasses
import itertools
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hbf.errors import InputError
from pipeline.importing import limits
from pipeline.importing.advice.guess_paths import BANDWIDTH, Preview, by_names, by_values, guess_paths
from pipeline.importing.advice.guess_tensor import first_of_spare_axes, guess_tensor
from pipeline.importing.files import PARQUET_SUFFIXES
from pipeline.importing.formats.axes import name_axes
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.options import Options
from pipeline.importing.paths.columns import locate, parse_mapping
from pipeline.importing.paths.parquet_table import preview_parquet
from pipeline.importing.paths.text_table import preview_text

_LISTED = 30
_PREVIEWED_VALUES = 2000
_PREVIEWED_CELLS = 200
_COLUMN_COUNTS = range(4, 13)


@dataclass(frozen=True)
class Advisor:
    """Advises on one command."""

    sources: Sequence[Path]
    out: str
    given: Options

    def on_table(self, path: Path) -> str:
        """Return advice for a text or Parquet file, or nothing if it cannot be read at all."""
        try:
            is_parquet = path.suffix.lower() in PARQUET_SUFFIXES
            preview, separator = (preview_parquet(path), None) if is_parquet else preview_text(path)
        except InputError:
            return ""
        has_users = is_parquet or "user" in self._columns(preview)
        options = replace(self._for_paths(), axes=None, separator=None if has_users else separator)
        guess = self._guess_paths(preview, options) if has_users or separator else None
        return self._text(f"The columns of {path} begin with:", {name: _span(preview[name]) for name in preview}, guess)

    def on_arrays(self, contents: Contents) -> str:
        """Return advice for array files."""
        variables = {}
        listing = {}
        for name in contents.names[:_LISTED]:
            try:
                variables[name] = contents[name]
                listing[name] = contents[name].describe()
            except InputError as error:
                listing[name] = str(error)
        listing |= {name: str(error).removeprefix(f"'{name}' ") for name, error in contents.unread.items()}
        guess = None
        advisor = self
        try:
            contents.within(self.given.variable)
        except InputError:
            advisor = replace(self, given=replace(self.given, variable=None))
        with contextlib.suppress(InputError):
            guess = advisor._guess_arrays(contents, variables) if variables else None
        return self._text(f"What {contents.label} holds:", listing, guess)

    def _for_paths(self) -> Options:
        axes = self.given.axes if "path" in (self.given.axes or "").lower() else None
        return replace(self.given, preset=None, axes=axes, array=None, order=None, pairs=None, conjugate=False)

    def _columns(self, preview: Preview) -> dict[str, str]:
        """Return the user's own columns if they are complete, and a guess otherwise."""
        guess = by_values if all(name.isdecimal() for name in preview) else by_names
        return _located(self.given.columns, preview) or guess(preview)

    def _guess_paths(self, preview: Preview, options: Options) -> Options | None:
        """The user's spelling of `--columns` stays if it means the same."""
        guess = guess_paths(preview, self._columns(preview), options)
        own = _located(options.columns, preview)
        if guess and own and own == _located(guess.columns, preview):
            return replace(guess, columns=options.columns)
        return guess

    def _guess_preset(self, variables: dict[str, Variable]) -> Options | None:
        """Return the options for a ray tracer whose variables are known by their names."""
        options = replace(self._for_paths(), axes=None, columns=None, angles=None, phase=None, power=None)
        options = replace(options, bandwidth=options.bandwidth or BANDWIDTH)
        ends = {name.rpartition("/")[2]: variable for name, variable in variables.items()}
        if ends.keys() >= {"aod_az", "aod_el", "power", "delay"}:
            return replace(options, preset="deepmimo-v4")
        if "channels/p" in variables:
            return replace(options, preset="deepmimo-v3")
        if "channels_VV/p" in variables:
            return replace(options, preset="deepmimo-v3", variable=options.variable or "channels_VV")
        if ends.keys() >= {"a", "tau", "phi_t", "theta_t"}:
            options = replace(options, preset="sionna-paths")
            known = ("antenna", "path")
            with contextlib.suppress(InputError):
                spare = first_of_spare_axes(name_axes(ends["a"], options, known).sizes, known)
                return replace(options, select=spare | dict(options.select))
        return None

    def _guess_arrays(self, contents: Contents, variables: dict[str, Variable]) -> Options | None:
        if guess := self._guess_preset(variables):
            return guess
        options = self._for_paths()
        if "delay" in by_names(dict.fromkeys(variables, np.zeros(0))):
            fields = {name: _first_values(variable) for name, variable in variables.items()}
            if guess := self._guess_paths(fields, options):
                return guess
        largest = max(variables.values(), key=lambda variable: (variable.is_complex, variable.size))
        if self.given.variable and "," not in self.given.variable and contents.find(self.given.variable):
            largest = contents[self.given.variable]
        name = largest.name if len(variables) > 1 else None
        for preview in _as_columns(largest):
            if guess := self._guess_paths(preview, replace(options, variable=name)):
                return guess
        if (self.given.columns or self.given.bandwidth) and not largest.is_complex:
            return None
        return self._guess_tensor(largest, variables)

    def _guess_tensor(self, largest: Variable, variables: dict[str, Variable]) -> Options | None:
        options = replace(self.given, columns=None, separator=None, bandwidth=None, facing=0, tilt=0)
        options = replace(options, angles=None, phase=None, power=None)
        twins = [name for name, variable in variables.items() if variable.describe() == largest.describe()]
        if len(twins) == 2 and not largest.is_complex:
            twins.sort(key=lambda name: bool(re.search("im|_i$", name.lower())))
            options = replace(options, variable=",".join(twins))
        elif len(variables) > 1:
            options = replace(options, variable=largest.name)
        return guess_tensor(largest, options)

    def _text(self, title: str, listing: dict[str, str], guess: Options | None) -> str:
        if guess and guess.completed() == self.given.completed():  # the flags are not at fault
            return ""
        shown = dict(itertools.islice(listing.items(), _LISTED))
        width = max(map(len, shown), default=0)
        lines = [title, *(f"  {name:<{width}}  {text}" for name, text in shown.items())] if shown else []
        if guess is None:
            lines += ["", "If no flags describe it, convert it to a plain .npz; docs/own-data.md has recipes."]
        else:
            checks = "the bandwidth, which no file tells" if guess.bandwidth else "the axes and the array's sides"
            lines += ["", f"This would probably read it. Check {checks}:", f"  {self._command(guess)}"]
        return "\n".join(lines)

    def _command(self, options: Options) -> str:
        words = ["hbf", "import", *map(str, self.sources), "--out", self.out]
        for field in dataclasses.fields(options):
            value = getattr(options, field.name)
            if field.name == "select":
                for name, entry in value.items():
                    words += ["--select", f"{name}={entry}"]
            elif value is True:
                words.append(f"--{field.name}")
            elif value != field.default:
                words += [f"--{field.name}", _number(value) if field.name == "bandwidth" else str(value)]
        return shlex.join(words)


def _located(columns: str | None, preview: Preview) -> dict[str, str]:
    """Return the column of each field, or nothing if `columns` leaves one open."""
    header = list(preview)
    try:
        return {field: header[at] for field, at in locate(parse_mapping(columns), header).items()}
    except InputError:
        return {}


def _number(hertz: float) -> str:
    return f"{hertz / 1e6:.12g}e6" if hertz >= 1e6 else f"{hertz:.12g}"


def _span(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return f"{finite.min():.4g} to {finite.max():.4g}" if len(finite) else "no numbers"


def _first_values(variable: Variable, columns: int | None = None) -> np.ndarray:
    """Return some values of a variable. With the axis of its `columns`, return them as `[rows, columns]`."""
    parts: list[np.ndarray] = []
    for array in variable.filled[:_PREVIEWED_CELLS]:
        index: list[slice] = []
        for at in reversed(range(len(array.shape))):
            room = max(1, _PREVIEWED_VALUES // math.prod(part.stop for part in index))
            index.insert(0, slice(array.shape[at] if at == columns else min(array.shape[at], room)))
        values = array.read(tuple(index))
        if columns is None:
            parts.append(values.ravel())
        else:
            parts.append(np.moveaxis(values, columns, -1).reshape(-1, array.shape[columns]))
    return np.concatenate(parts)


def _as_columns(variable: Variable) -> list[Preview]:
    """Return a real variable's first values by column, for each of its last two axes that could be the columns."""
    if variable.is_complex or variable.size > limits.MAX_ROWS * max(_COLUMN_COUNTS):
        return []
    axes = [
        at
        for at in reversed(range(len(variable.shape))[-2:])
        if variable.shape[at] in _COLUMN_COUNTS
        and all(array.shape[at] == variable.shape[at] for array in variable.filled)
    ]
    return [{str(number): column for number, column in enumerate(_first_values(variable, at).T, 1)} for at in axes]
