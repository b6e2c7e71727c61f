"""What a run looks like in a terminal."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pipeline.common.text import counted, duration, show_settings
from pipeline.jobs.environment import versions
from pipeline.schedule.preview import Preview
from pipeline.schedule.scheduler import News
from pipeline.storage.manifest import Entry
from pipeline.storage.records import Record

# Names and messages are the user's text, never markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
if not console.is_terminal:
    console.width = 200

MAX_BARS = 12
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


def outcome(entry: Entry, record: Record) -> str:
    """Return a job's result in a few words. A trial has the objective that ranks it, and its settings."""
    if entry.trial is None:
        return _measured(record)
    if record.objective is None or record.error:
        words = [_measured(record)]
    else:
        words = [f"objective {record.objective:.3f}"]
        words += [counted(epoch.epoch, "epoch") for epoch in record.history[-1:]]
    return ", ".join(filter(None, [*words, show_settings(entry.tuned)]))


def _measured(record: Record) -> str:
    if record.error:
        return record.error
    if judged := record.judged:
        return f"{judged.mean:.2f} ± {judged.ci95:.2f}"
    best = record.best
    before = "at its start" if record.job.parent else "untrained"
    start = f" from {record.untrained.mean:.2f} {before}" if record.untrained else ""
    epochs = counted(record.history[-1].epoch, "epoch")
    return f"validation {best.validation:.2f} ± {best.validation_ci95:.2f}{start}, {epochs}"


def _with_settings(entry: Entry) -> str:
    return entry.name if entry.trial is None else f"{entry.name} {show_settings(entry.tuned)}"


def print_warning(message: str) -> None:
    """Print something that is amiss."""
    console.print(f"warning: {message}", style="yellow")


def print_reuse(planned: Preview) -> None:
    """Say which of the results that stand were made by other code than this."""
    if not planned.reused:
        return
    from pipeline.results.caveats import code_of  # here, because the statistics are slow to import

    ours = code_of(versions())
    for code, count in Counter(code_of(record.environment) for record in planned.reused.values()).items():
        if code != ours:
            console.print(
                f"{count} results of other code, {code}, are reused, as their numerics have not changed. "
                "--force '*' does them again."
            )


class TerminalDisplay:
    """A bar for the study and one for each running training, and a line for each job that ends."""

    def __init__(self) -> None:
        name = TextColumn("{task.description}", markup=False)
        columns = (name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.fields[left]}"))
        self.progress = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=2
        )
        self._bars: dict[str, TaskID] = {}
        self._ended: set[str] = set()
        self._last_line = self._last_estimate = time.monotonic()

    def say(self, message: str) -> None:
        """Print a message."""
        console.print(message)

    def warn(self, message: str) -> None:
        """Print a warning."""
        print_warning(message)

    def begin(self, planned: Preview) -> None:
        """Say how much there is to do."""
        self._total = total = planned.total
        self._reused = set(planned.reused)
        self._planned_names = {entry.name for entry in planned.entries}
        self._study = self.progress.add_task("study", total=total, left="")
        print_reuse(planned)
        if planned.to_run:
            console.print(f"{total} jobs: {total - planned.to_run} already done, {planned.to_run} to run.")
        else:
            console.print(
                f"All {total} jobs are already done. To go further, raise search.trials or repeats, or edit the grid."
            )

    def extend(self, planned: Preview) -> None:
        """Say that there is more to do."""
        console.print(f"The answer is not yet precise enough, so more seeds add {planned.total - self._total} jobs.")
        self._total = planned.total
        self.progress.update(self._study, total=planned.total)

    def expect(self, seconds: float) -> None:
        """Show the time left: beside the study's bar, or without a terminal on a line now and then."""
        left = f"about {duration(seconds)} left"
        self.progress.update(self._study, left=left)
        if not console.is_terminal and time.monotonic() - self._last_estimate > LOG_SECONDS:
            self._last_estimate = time.monotonic()
            console.print(f"[{len(self._ended)}/{self._total}] {left}")

    def update(self, news: News) -> None:
        """Show a job's news."""
        entry, record = news
        if record.status == "running":
            self._show_epoch(entry, record)
        elif record.key not in self._ended:
            self._show_end(entry, record)

    def _show_epoch(self, entry: Entry, record: Record) -> None:
        if not console.is_terminal and time.monotonic() - self._last_line > LOG_SECONDS:
            self._line(entry, record)
        if record.job.setup and record.key not in self._bars and len(self._bars) < MAX_BARS:
            self._bars[record.key] = self.progress.add_task(
                _with_settings(entry), total=record.job.setup.training.epochs, left=""
            )
        if record.key in self._bars:
            self.progress.update(self._bars[record.key], completed=record.history[-1].epoch)

    def _show_end(self, entry: Entry, record: Record) -> None:
        self._ended.add(record.key)
        if entry.aside == "learning rate" and entry.name not in self._planned_names:  # an end of the range has won
            self._total += 1
        if record.key in self._bars:
            self.progress.remove_task(self._bars.pop(record.key))
        self.progress.update(self._study, completed=len(self._ended), total=self._total)
        routine_test = entry.kind == "score" and entry.model and record.status == "complete"
        if not routine_test and record.key not in self._reused:
            self._line(entry, record)

    def _line(self, entry: Entry, record: Record) -> None:
        self._last_line = time.monotonic()
        console.print(f"[{len(self._ended)}/{self._total}] {record.status:<8} {entry.name}: {outcome(entry, record)}")
