"""The table of the focus: its rivals and its own effects in the rows, and test conditions in the columns."""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple, get_args

from pipeline.common.phrases import phrase, phrases
from pipeline.common.text import counted, differing_keys, digest, grouped, ordering
from pipeline.report.changes import change_names, models_with, own_test
from pipeline.report.selection import evenly
from pipeline.results.effects import SNR, AxisChange
from pipeline.results.findings import Answer, Finding
from pipeline.results.movement import Direction
from pipeline.results.rivals import Rivalry
from pipeline.results.statistics import Estimate

MAX_COLUMNS = 3
MAX_LINES = 20
"""With the sentences around it, that fills a screen."""
MAX_RIVALS = 6
MAX_CHANGES = 8
"""With more, a long axis keeps only its ends and its best value."""
MAX_ROWS_OF_A_CHANGE = 6
MAX_DIGITS = 8
MAX_PERCENT = 1000
"""A larger one says only that the rate before was next to nothing."""
MARKS: dict[Direction, str] = {"shrinks": "*", "grows": "^"}

Cells = list[Finding | None]
Role = Literal["title", "change", "test", "part"]
_ROLES = get_args(Role)


class Line(NamedTuple):
    """A printed line. Each role stands below the one before it."""

    name: str
    role: Role
    cells: Cells

    @property
    def has_figures(self) -> bool:
        """Whether it is more than a heading."""
        return any(self.cells)


class EffectTable(NamedTuple):
    """The part of the findings that fits on a screen."""

    corner: str
    columns: list[str]
    lines: list[Line]

    @property
    def depths(self) -> list[int]:
        """How far each line is indented: one step for each line that it stands below."""
        depths = []
        above: list[str] = []
        for line in self.lines:
            above = [role for role in above if _ROLES.index(role) < _ROLES.index(line.role)]
            depths.append(len(above))
            above.append(line.role)
        return depths

    @property
    def findings(self) -> list[Finding]:
        """Those that it shows."""
        return [finding for line in self.lines for finding in line.cells if finding]


class _Change(NamedTuple):
    """A rival or an effect, with its findings in all test conditions."""

    title: str
    name: str
    findings: list[Finding]


def effect_table(answer: Answer, lines_with_parts: int = MAX_LINES) -> EffectTable | None:
    """Lay out the focus's findings, if it has any. The columns are the SNRs, which matter most.

    An effect that varies has a line for each value, as long as the table stays within `lines_with_parts`.
    """
    changes = [_with_warning(change) for change in (*_rivals(answer), *_effects(answer))]
    if not changes:
        return None
    findings = [finding for change in changes for finding in change.findings]
    column_key = _column_key(findings)
    values = {digest(value): value for finding in findings if (value := finding.test.get(column_key, ...)) is not ...}
    columns = evenly(sorted(values.values(), key=ordering), MAX_COLUMNS)
    places = {digest(value): index for index, value in enumerate(columns)}
    if any(column_key not in finding.test for finding in findings):
        places[""] = len(columns)

    titles = [f"at {phrase(column_key, value)}" for value in columns]
    if "" in places:
        titles.append("as changed" if columns else "")
    if columns:
        titles[0] = f"tested {titles[0]}"
    lines = _as_many_as_fit([(change, _rows(change, column_key, places)) for change in changes], len(places))
    lines = _with_parts(lines, answer.evaluated, room=lines_with_parts - len(lines))
    return EffectTable(f"Change in {answer.metric}{_seeds(findings)}", titles, lines)


def _with_warning(change: _Change) -> _Change:
    has_lost_seeds = any("diverged seeds" in finding.caveats for finding in change.findings)
    return change._replace(name=f"{change.name} (lost seeds count as 0)") if has_lost_seeds else change


def _rivals(answer: Answer) -> list[_Change]:
    """Return a change for each method that the focus meets. Where they are too many, the bounds go first."""
    if not (answer.gaps and answer.focus):
        return []
    if not answer.focus.learned:
        kind = "bound" if all(gap.pairs[0][0].is_bound for gap in answer.gaps) else "baseline"
        return [_Change("", f"the strongest {kind} instead of the next", answer.gaps)]
    changes = []
    for method, gaps in answer.gaps_by_rival.items():
        rivalry = gaps[0].change
        assert isinstance(rivalry, Rivalry)
        name = method.name + own_test(rivalry.theirs, rivalry) + " (a bound)" * rivalry.theirs.is_bound
        changes.append(_Change(f"{answer.focus.name} against", name, gaps))
    return sorted(changes, key=lambda change: "against a bound" in change.findings[0].caveats)[:MAX_RIVALS]


def _effects(answer: Answer) -> list[_Change]:
    own = answer.effects_of_focus
    if not own:
        return []
    names = change_names(answer)
    has_company = len(answer.methods) > 1
    title = f"For {own[0].method.name}" if has_company else ""
    by_change = grouped(own, lambda finding: repr((finding.change, finding.given)))
    changes = [_Change(title, names[findings[0]], findings) for findings in by_change.values()]
    return changes if len(changes) <= MAX_CHANGES else _without_the_middle_of_long_axes(changes)


def _without_the_middle_of_long_axes(changes: list[_Change]) -> list[_Change]:
    def axis_of(index: int) -> Any:
        change = changes[index].findings[0].change
        return (change.key, change.where) if isinstance(change, AxisChange) else index

    def validation_gain(index: int) -> float:
        pairs = [pair for finding in changes[index].findings for pair in finding.pairs]
        return sum(ours.rate_to_choose_by - theirs.rate_to_choose_by for ours, theirs in pairs) / len(pairs)

    axes = grouped(range(len(changes)), axis_of).values()
    kept = {index for axis in axes for index in (axis[0], max(axis, key=validation_gain), axis[-1])}
    return [changes[index] for index in sorted(kept)]


def _column_key(findings: list[Finding]) -> str:
    """Return the SNR if it varies, and otherwise the first key that does. It is empty if none does."""
    seen: dict[str, set[str]] = {}
    for finding in findings:
        for key, value in finding.test.items():
            seen.setdefault(key, set()).add(digest(value))
    varied = [key for key, values in seen.items() if len(values) > 1]
    fitting = [key for key in varied if len(seen[key]) <= MAX_COLUMNS and all(key in item.test for item in findings)]
    return SNR if SNR in varied else next(iter(fitting), "")


def _rows(change: _Change, column_key: str, places: dict[str, int]) -> list[Line]:
    """Return a change's findings in rows whose test conditions differ only in the columns' key."""
    others = set(differing_keys(finding.test for finding in change.findings)) - {column_key}
    opening = "at" if column_key else "tested at"  # the columns' titles say the rest
    rows: dict[str, Line] = {}
    for finding in change.findings:
        where = {key: value for key, value in finding.test.items() if key in others}
        column = places.get(digest(finding.test[column_key]) if column_key in finding.test else "")
        if column is not None:
            empty: Cells = [None] * len(places)
            row = Line(f"{opening} {phrases(where)}", "test", empty) if where else Line(change.name, "change", empty)
            rows.setdefault(digest(where), row).cells[column] = finding
    return list(rows.values())


def _as_many_as_fit(changes: list[tuple[_Change, list[Line]]], columns: int) -> list[Line]:
    """Return the lines with the most rows of each change that fit. With one row each, the last changes may not."""
    for most in range(MAX_ROWS_OF_A_CHANGE, 0, -1):
        lines: list[Line] = []
        title = ""
        for change, rows in changes:
            own = [Line(change.title, "title", [None] * columns)] if change.title != title else []
            if rows and rows[0].role == "test":
                own.append(Line(change.name, "change", [None] * columns))
            own += evenly(rows, most)
            if len(lines) + len(own) > MAX_LINES:
                break
            lines += own if rows else []
            title = change.title if rows else title
        else:
            break
    return lines


def _with_parts(lines: list[Line], evaluated: Collection[str], room: int) -> list[Line]:
    """Put below a row what it is for each value of the axes that it depends on, as far as there is room."""
    longer = []
    for line in lines:
        parts: dict[str, Line] = {}
        for column, finding in enumerate(line.cells):
            for part in finding.parts if finding else ():
                own = {choice: value for choice, value in part.given.items() if finding and choice not in finding.given}
                empty = Line(models_with(own, evaluated), "part", [None] * len(line.cells))
                parts.setdefault(repr(own), empty).cells[column] = part
        longer.append(line)
        if len(parts) <= room:
            longer += parts.values()
            room -= len(parts)
    return longer


def _seeds(findings: list[Finding]) -> str:
    counts = sorted({seeds for finding in findings if (seeds := finding.comparison.contrast.seeds)})
    if not counts:
        return ""
    return f" ({counted(counts[0], 'seed')})" if len(counts) == 1 else f" ({counts[0]} to {counts[-1]} seeds)"


def figure(estimate: Estimate, sign: str = "+", digits: int = 2) -> str:
    """Return a mean and its interval, with as many decimals as show the interval, and whether it leaves out 0."""
    if estimate.ci95 and not round(estimate.ci95, digits):
        digits += 1
    while estimate.leaves_out_zero and digits < MAX_DIGITS:
        if round(abs(estimate.mean), digits) > round(estimate.ci95, digits):
            break
        digits += 1
    return f"{estimate.mean:{sign}.{digits}f} ± {estimate.ci95:.{digits}f}"


def cell_text(finding: Finding) -> str:
    """Return a finding's figures, with the marks for how it moves with the budget."""
    return figures_of(finding) + marks(finding)


def marks(finding: Finding) -> str:
    """Return the mark of each direction in which a finding moves as the training gets longer."""
    return "".join(mark for direction, mark in MARKS.items() if direction in finding.directions)


def key_to_marks(findings: list[Finding]) -> str:
    """Return a sentence on what their marks mean, or nothing if they have none."""
    directions = {direction for finding in findings for direction in finding.directions}
    if not directions:
        return ""
    meanings = " and one ".join(f"with {mark} {way}" for way, mark in MARKS.items() if way in directions)
    return f"As training goes from a quarter of the budget to the whole, a finding {meanings}."


def figures_of(finding: Finding) -> str:
    """Return `+0.35 ± 0.06 (+25%)`, `undecided (-0.20 ± 0.30)`, or the range of an effect that no mean describes."""
    comparison = finding.comparison
    if finding.parts:
        means = [part.comparison.difference.mean for part in finding.parts]
        return f"varies ({min(means):+.2f} to {max(means):+.2f})"
    if comparison.difference == Estimate(0, 0):
        return "no change"
    if not comparison.decided:
        return f"{comparison.verdict} ({figure(comparison.difference)})"
    if comparison.percent is None or abs(comparison.percent) > MAX_PERCENT:
        return figure(comparison.difference)
    digits = 1 if abs(comparison.percent) < 1 else 0
    return f"{figure(comparison.difference)} ({comparison.percent:+.{digits}f}%)"
