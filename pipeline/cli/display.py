"""What a run looks like in a terminal."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pipeline.common.text import show_settings
from pipeline.results.statistics import Point
from pipeline.schedule.queue import Board
from pipeline.storage.records import Entry, Manifest, Record

# Names and messages are the user's text, never markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
if not console.is_terminal:
    console.width = 200

MAX_BARS = 12
MAX_ROWS = 80
LOG_SECONDS = 60
"""Without a terminal there are no bars, so an epoch gets a line when nothing else has for this long."""


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print rows of text."""
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(value)) for value in row))
    console.print(table, soft_wrap=False)


def outcome(record: Record) -> str:
    """Return a job's result in a few words."""
    if record.error:
        return record.error
    if record.sum_rate is not None:
        return f"{record.sum_rate:.2f} ± {record.ci95:.2f}"
    best = max(record.history, key=lambda epoch: epoch.validation)
    return f"validation {best.validation:.2f} ± {best.validation_ci95:.2f}, {record.history[-1].epoch} epochs"


class TerminalDisplay:
    """A bar for the study and one for each running training, and a line for each job that ends."""

    def __init__(self) -> None:
        name = TextColumn("{task.description}", markup=False)
        columns = (name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        self.progress = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=2
        )
        self._bars: dict[str, TaskID] = {}
        self._printed: set[str] = set()
        self._last_line = time.monotonic()

    def warn(self, message: str) -> None:
        """Print a warning."""
        console.print(f"warning: {message}", style="yellow")

    def begin(self, board: Board, total: int, to_run: int) -> None:
        """Say how much there is to do."""
        self._board, self._total = board, total
        self._study = self.progress.add_task("study", total=total)
        if to_run:
            console.print(f"{total} jobs: {total - to_run} already done, {to_run} to run.")
        else:
            console.print(
                f"All {total} jobs are already done. To go further, raise search.trials or repeats, or edit the grid."
            )

    def update(self, entry: Entry, record: Record) -> None:
        """Show a job's news."""
        key, ended = record.key, len(self._board.statuses)
        if record.status == "running":
            if not console.is_terminal and time.monotonic() - self._last_line > LOG_SECONDS:
                self._line(entry, record)
            if key not in self._bars and len(self._bars) < MAX_BARS:
                self._bars[key] = self.progress.add_task(entry.name, total=record.job["setup"]["training"]["epochs"])
            if key in self._bars:
                self.progress.update(self._bars[key], completed=record.history[-1].epoch)
            return
        if key in self._bars:
            self.progress.remove_task(self._bars.pop(key))
        self.progress.update(self._study, completed=ended)
        routine = entry.model and record.status == "complete"
        if not routine and key not in self._board.reused and key not in self._printed:
            self._printed.add(key)
            self._line(entry, record)

    def _line(self, entry: Entry, record: Record) -> None:
        self._last_line = time.monotonic()
        console.print(f"[{len(self._board.statuses)}/{self._total}] {record.status:<8} {entry.name}: {outcome(record)}")


def print_results(manifest: Manifest, records: Mapping[str, Record], points: list[Point]) -> None:
    """Print the test rates, averaged over repeats."""
    rows = [(point.model, show_settings(point.test), point.estimate) for point in points]
    if rows:
        console.print()
        print_table(["method", "test", "sum rate, bit/s/Hz (95%)"], rows[:MAX_ROWS])
    if len(rows) > MAX_ROWS:
        console.print(f"... and {len(rows) - MAX_ROWS} more rows in results.csv")
    trials = Counter(
        records[entry.key].status for entry in manifest.entries if entry.trial is not None and entry.key in records
    )
    if trials:
        console.print(f"\nTrials: {', '.join(f'{number} {status}' for status, number in trials.items())}")
