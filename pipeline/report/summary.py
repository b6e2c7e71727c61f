"""The answer as a picture and as tables: each difference with its interval."""

from collections.abc import Iterator

from pipeline.common.text import digest, grouped
from pipeline.report.answer_picture import PICTURE_LINES, answer_plots, unindented
from pipeline.report.changes import change_names, describe
from pipeline.report.effect_table import EffectTable, effect_table, figures_of
from pipeline.report.notation import result_label, settings_label
from pipeline.report.sections import Section
from pipeline.report.tables import Block, Table, as_figure, by_condition, printed
from pipeline.report.view import View
from pipeline.results.contrasts import Pair, difference
from pipeline.results.findings import Answer, Finding
from pipeline.results.rivals import Rivalry
from pipeline.storage.manifest import PRETRAIN

_ANSWER_HEADER = ["change", "test", "difference", "percent", "verdict", "kind", "seeds", "pairs", "caveats", "method"]
_ANSWER_HEADER += ["with more training", "on a quarter of the budget"]


def answer_section(view: View) -> Section:
    """Return the picture of the focus's findings, and `tables/answer.csv`."""
    answer = view.subject.answer
    table = effect_table(answer, PICTURE_LINES)
    parts = {part for finding in answer.effects for part in finding.parts}
    rows = [_answer_row(finding, name, is_part=finding in parts) for finding, name in change_names(answer).items()]
    title, blocks = ("The picture's figures", [_block(table)]) if table else ("Every finding", [])
    return Section("Answer", "", answer_plots(view), [Table("answer", title, _ANSWER_HEADER, rows, blocks)])


def _answer_row(finding: Finding, name: str, *, is_part: bool) -> tuple[object, ...]:
    comparison = finding.comparison
    kind_of_effect = "part of an effect" if is_part else "effect"
    return (
        name,
        settings_label(finding.test),
        comparison.difference,
        comparison.percent,
        comparison.verdict,
        finding.change.kind if isinstance(finding.change, Rivalry) else kind_of_effect,
        comparison.contrast.seeds,
        len(finding.pairs),
        "; ".join(finding.caveats),
        finding.method.name,
        finding.movement and (" and ".join(sorted(finding.directions)) or "not seen to move"),
        finding.movement and finding.movement.before,
    )


def _block(table: EffectTable) -> Block:
    def cell(finding: Finding | None) -> str:
        if finding is None:
            return ""
        if finding.parts:
            return figures_of(finding)
        return as_figure(figures_of(finding)) if finding.comparison.decided else printed(finding.comparison)

    return Block(
        "", [[table.corner, *table.columns]], [[unindented(line), *map(cell, line.cells)] for line in table.lines]
    )


def comparisons_section(answer: Answer) -> Section:
    """Return each model's lead over the strongest baseline, and each of the differences that the effects average."""
    return Section(
        "Every comparison",
        "Differences sample by sample. The baseline is the best on validation data of those limited to the same "
        "pilots, bits and phase shifters; a bound stands in only where there is no other. A fitted baseline sees "
        "noiseless channels of the test condition, which no model has. The pairs behind the effects have "
        "plain 95% intervals, and no verdict. Their CSV file also compares the test conditions.",
        tables=[_paired_table(answer), _effects_table(answer)],
        is_detail=True,
    )


def _paired_table(answer: Answer) -> Table:
    rows = []
    cells = []
    for model in answer.models:
        if rival := answer.strongest.get(model.condition):
            lead = answer.judge.lead(model, rival)
            kind = "bound" if rival.is_bound else "same limits"
            fitted_on = "noiseless channels of the test condition" if rival.is_fitted else ""
            place = (result_label(model), settings_label(model.test), result_label(rival))
            rows.append((*place, lead.difference, lead.standing, kind, lead.percent, fitted_on))
            cells.append((model, lead))
    header = ["model", "test", "baseline", "difference", "verdict", "baseline is", "percent", "baseline fitted on"]
    return Table("paired", "The lead over the strongest baseline", header, rows, by_condition(cells, answer.evaluated))


def _effects_table(answer: Answer) -> Table:
    pairs = dict.fromkeys(
        [*(pair for effect in answer.all_effects for pair in effect.pairs), *_in_shared_cells(answer)]
    )
    rows = [
        (
            result_label(changed),
            settings_label(changed.test),
            result_label(reference),
            settings_label(reference.test),
            difference(changed, reference),
        )
        for changed, reference in pairs
    ]
    header = ["model", "test", "against", "in its test", "difference"]
    return Table("effects", "The pairs behind the effects", header, rows, _effect_blocks(answer))


def _in_shared_cells(answer: Answer) -> Iterator[Pair]:
    """Yield each first model of the focus with each rival's that has the same values of the grid and the same test."""
    firsts = [result for result in answer.models if result.model.stage == PRETRAIN]
    for alike in grouped(firsts, lambda result: digest([result.model.axes, result.test])).values():
        for ours in (result for result in alike if result.model.method == answer.focus):
            yield from ((ours, theirs) for theirs in alike if theirs is not ours)


def _effect_blocks(answer: Answer) -> list[Block]:
    """Return a block for each change in the answer, with a row for each model that it was measured on."""
    effects = [effect for effect in answer.all_effects if effect.is_asked] or answer.all_effects
    blocks = []
    for same in grouped(effects, lambda effect: repr(effect.change)).values():
        pairs = [pair for effect in same for pair in effect.pairs]
        cells = [(ours, difference(ours, theirs)) for ours, theirs in pairs]
        blocks += by_condition(cells, answer.evaluated, describe(same[0]._replace(given={}), answer.evaluated))
    return blocks
