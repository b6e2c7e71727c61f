"""The advice lists what a file holds, and the commands that have read it: one if the data tells, or the choices."""

import dataclasses
import itertools
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hbf.errors import InputError
from pipeline.importing.advice.path_readings import array_readings, preview_of, table_readings
from pipeline.importing.advice.probe import Probe, Reading
from pipeline.importing.advice.tensor_readings import tensor_readings
from pipeline.importing.files import holds_parquet
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.options import ALL, PATH_FLAGS, TENSOR_FLAGS, Options
from pipeline.importing.paths.parquet_table import preview_parquet
from pipeline.importing.paths.text_table import preview_text
from pipeline.importing.pool import Pool
from pipeline.importing.reading import read_tables

_TRIED_LINES = 20_000
"""The advice reads only this many lines of each text file."""
_TRIED_FILES = 8
_LISTED_NAMES = 30
_LISTED_READINGS = 8
_FEWEST_USERS_TO_SPLIT = 10
_LEFTOVER_SHARE = 0.01
"""A variable with less than this share of the values of the largest is hardly the data."""
_ALL_FOR_TEST = "0,0,1"
_FLAGS = [field.name for field in dataclasses.fields(Options)]
_NO_READING = (
    "No reading of it was found. Describe a tensor with --axes and --array, or a path list with --columns, --bandwidth "
    "and --angles. If no flags describe it, convert it to a plain .npz; docs/own-data.md has recipes."
)


@dataclass(frozen=True)
class Advisor:
    """An advisor serves one command. `of_files` is the part of its `--select` that chose among the files."""

    sources: Sequence[Path]
    out: str
    given: Options
    of_files: Mapping[str, str]

    def on_tables(self, files: Sequence[Path], error: InputError) -> str:
        """Return advice for text or Parquet files, or why the first cannot be read at all."""
        marks: list[str] = []
        try:
            if holds_parquet(files[0]):
                preview = preview_of(*preview_parquet(files[0]))
            else:
                header, columns, marks = preview_text(files[0], _TRIED_LINES)
                preview = preview_of(header, columns)
        except InputError as unread:
            return "" if str(unread) == str(error) else f"But first: {unread}"

        def read(options: Options) -> Pool:
            return read_tables(files[:_TRIED_FILES], options, _TRIED_LINES)

        probe = Probe()
        readings = table_readings(preview, marks, self._for_paths(), read, probe)
        is_long = any(not holds_parquet(file) and _has_more_lines(file, _TRIED_LINES) for file in files[:_TRIED_FILES])
        if is_long or len(files) > _TRIED_FILES:
            readings = [one._replace(outcome=f"{one.outcome} in the part that was tried") for one in readings]
        listing = {name: _span(values) for name, values in preview.items()}
        return self._text(f"The columns of {files[0]} begin with:", listing, readings, probe.failures, error)

    def on_arrays(self, contents: Contents, error: InputError) -> str:
        """Return advice for array files."""
        variables = {}
        listing = {}
        for name in contents.names[:_LISTED_NAMES]:
            try:
                variables[name] = contents[name]
                listing[name] = contents[name].describe()
            except InputError as unread:
                listing[name] = str(unread)
        listing |= {name: str(unread).removeprefix(f"'{name}' ") for name, unread in contents.unread.items()}
        if not variables and str(error) in map(str, contents.unread.values()) and len(listing) == 1:
            return ""
        variable = self.given.variable if _has_variable(contents, self.given.variable) else None
        readings: list[Reading] = []
        probe = Probe()
        if variables:
            try:
                readings = self._readings(contents, variables, variable, probe)
            except InputError as failure:
                probe.failures.append(failure)
        return self._text(f"What {contents.title} holds:", listing, readings, probe.failures, error)

    def _readings(
        self, contents: Contents, variables: Mapping[str, Variable], chosen: str | None, probe: Probe
    ) -> list[Reading]:
        """Return the readings as paths, or else as a tensor. A workspace's small leftovers are tried last."""
        for_paths = replace(self._for_paths(), variable=None if "," in (chosen or "") else chosen)
        for_tensors = replace(self._for_tensors(), variable=chosen)
        sizes = [variable.size for variable in variables.values()]
        large = _LEFTOVER_SHARE * max(sizes)
        for least in (large, 0) if min(sizes) < large else (0,):
            tried = {name: variable for name, variable in variables.items() if variable.size >= least}
            paths = array_readings(contents, variables, for_paths, probe, least)
            if readings := paths or tensor_readings(contents, tried, for_tensors):
                return readings
        return []

    def _for_paths(self) -> Options:
        """Return the given flags without those of tensors."""
        axes = self.given.axes if "path" in (self.given.axes or "").lower() else None
        return replace(self.given, axes=axes).without(*TENSOR_FLAGS, "preset", "split_by")

    def _for_tensors(self) -> Options:
        """Return the given flags without those of path lists."""
        return self.given.without(*PATH_FLAGS, "delay", "split_by")

    def _text(
        self,
        title: str,
        listing: Mapping[str, str],
        readings: Sequence[Reading],
        failures: Sequence[InputError],
        error: InputError,
    ) -> str:
        """Return the listing and the advice, or nothing if the flags are not at fault."""
        given = replace(self.given, split_by=None).completed()
        if any(replace(one.options, facing=given.facing).completed() == given for one in readings):
            return ""
        if not readings and failures and str(failures[0]) == str(error):
            return ""
        names = list(listing)[:_LISTED_NAMES]
        width = max(map(len, names), default=0)
        lines = [title, *(f"  {name:<{width}}  {listing[name]}" for name in names), ""] if names else []
        if readings:
            return "\n".join(lines + self._offer(readings))
        if failures:
            lines.append(f"The likeliest flags fail too: {failures[0]}")
        return "\n".join([*lines, _NO_READING])

    def _offer(self, readings: Sequence[Reading]) -> list[str]:
        """Return the lines that offer one command, or several to choose from."""
        first = readings[0]
        checks = [check for check in first.checks if all(check in one.checks for one in readings)]
        for name, value in first.options.select.items():
            if name not in self.given.select and value != ALL and all(name in one.options.select for one in readings):
                checks.append(f"--select {name}={value}, which keeps the first of several")
        if len(readings) == 1:
            lines = [f"This would probably read it, as {first.outcome}."]
            lines += [f"Check {check}." for check in checks] + [f"But {warning}." for warning in first.warnings]
            return [*lines, f"  {self._command(first)}"]
        flags = ", ".join(f"--{name}" for name in _FLAGS if _differ(readings, name))
        lines = [f"The data cannot tell which of these is right; they differ in {flags}. Choose by what you know."]
        if len(readings) > _LISTED_READINGS:
            lines.append(f"These are {_LISTED_READINGS} of {len(readings)} choices.")
        lines += [f"Check {check}." for check in checks]
        for reading in readings[:_LISTED_READINGS]:
            lines += [f"  # {reading.outcome}", f"  {self._command(reading)}"]
        return lines

    def _command(self, reading: Reading) -> str:
        """Return the command of a reading, with the user's flags that it was not tried with."""
        options = replace(reading.options, select={**self.of_files, **reading.options.select})
        options = replace(options, split_by=self.given.split_by)
        if reading.users < _FEWEST_USERS_TO_SPLIT and options.split == Options.split:
            options = replace(options, split=_ALL_FOR_TEST)
        words = ["hbf", "import", *map(str, self.sources), "--out", self.out]
        for name in _FLAGS:
            flag, value = f"--{name.replace('_', '-')}", getattr(options, name)
            if name == "select":
                for label, entry in value.items():
                    words += [flag, f"{label}={entry}"]
            elif value is True:
                words.append(flag)
            elif value != getattr(Options, name):
                words += [flag, _hertz(value) if name == "bandwidth" else str(value)]
        return shlex.join(words)


def _differ(readings: Sequence[Reading], flag: str) -> bool:
    return any(getattr(one.options, flag) != getattr(readings[0].options, flag) for one in readings)


def _has_variable(contents: Contents, variable: str | None) -> bool:
    try:
        return all(contents.within(name.strip()) for name in (variable or "").split(",") if name)
    except InputError:
        return False


def _has_more_lines(file: Path, lines: int) -> bool:
    with file.open("rb") as text:
        return next(itertools.islice(text, lines, None), None) is not None


def _hertz(value: float) -> str:
    return f"{value / 1e6:.12g}e6" if value >= 1e6 else f"{value:.12g}"


def _span(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return f"{finite.min():.4g} to {finite.max():.4g}" if len(finite) else "no numbers"
