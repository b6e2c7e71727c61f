"""A part of the report."""

from dataclasses import dataclass, field

from pipeline.report.plots import Plot
from pipeline.report.tables import Table


@dataclass(frozen=True)
class Section:
    """A heading, what it shows, and its figures and tables. One with nothing to show is left out."""

    title: str
    text: str
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    is_detail: bool = False
    """Whether the page folds it away."""

    @property
    def filled_tables(self) -> list[Table]:
        """The tables that have a row."""
        return [table for table in self.tables if table.rows]
