"""A study's answer in plain words: the main result, a table of findings, and what to do next."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pipeline.common.phrases import joined, phrase
from pipeline.common.text import counted, grouped, listed
from pipeline.report.changes import axis_words
from pipeline.report.effect_table import EffectTable, effect_table, figure, key_to_marks
from pipeline.report.headline import at, headline, standing
from pipeline.report.search_wording import search_advice, search_results
from pipeline.results.description import Choice
from pipeline.results.effects import AxisChange, StageChange
from pipeline.results.findings import Answer, Finding
from pipeline.results.generalization import Standings
from pipeline.results.metric import SUM_RATE
from pipeline.results.precision import imprecise_findings, seeds_would_help
from pipeline.results.sufficiency import what_is_enough
from pipeline.results.summary import by_model
from pipeline.storage.stored import StoredMetric, StoredRepeats

ENOUGH_SEEDS = 3
MAX_NAMED = 2
"""Of the models or the changes that one sentence names."""


@dataclass(frozen=True)
class Wording:
    """What the terminal, `findings.md` and the top of the report say."""

    results: list[str]
    tables: list[EffectTable]
    """The focus's findings, if it has any. Where the metric is another, what they are in the sum rate follows."""
    advice: list[str]
    method: str
    """How to read the figures."""


def put_into_words(answer: Answer, *, has_failures: bool) -> Wording:
    """Return the words for a study's answer. `has_failures` tells whether any of its jobs failed."""
    table = effect_table(answer)
    shown = table.findings if table else []
    results = [*headline(answer), *_enough(answer), *_first_place(answer), *_front(answer), *search_results(answer)]
    advice = [
        *_what_the_table_hides(answer, shown),
        *_unequal_budgets(answer),
        *_more_seeds(answer, has_failures=has_failures),
        *_one_learning_rate(shown),
        *_checked_budget(shown),
        *_more_training(answer),
        *search_advice(answer),
    ]
    return Wording(results, list(filter(None, [table, _sum_rate_table(answer)])), advice, _method(answer))


def _sum_rate_table(answer: Answer) -> EffectTable | None:
    if answer.metric == SUM_RATE:
        return None
    study = answer.study.model_copy(update={"metric": StoredMetric(), "margin": None})
    results = [replace(result, is_of_sum_rates=True, shorter=None) for result in answer.results]
    return effect_table(Answer(study, answer.described, results))


def _enough(answer: Answer) -> Iterator[str]:
    """Say how little of each resource the focus needs, in a study with a margin."""
    margin = answer.study.margin
    if margin is None or answer.focus is None:
        return
    clauses = []
    found = what_is_enough(answer.effects_of_focus, margin)
    for alike in grouped(found, lambda enough: (enough.key, enough.least, enough.most, not enough.stage)).values():
        key, least, most, stage = alike[0]
        stages = joined((str(enough.stage) for enough in alike), "or" if least is None else "and")
        place = f" in stage {stages}" if stage else ""
        if least is None:
            clauses.append(f"nothing less than {phrase(key, most)} is shown to be enough{place}")
        else:
            clauses.append(f"{phrase(key, least)} will do in place of {phrase(key, most)}{place}")
    if clauses:
        yield f"For {answer.focus.name} to lose less than {margin:g} in every test condition, {'; '.join(clauses)}."


def _main_ranking(answer: Answer) -> Standings | None:
    """Return the one ranking of the focus's first models, if there is just one. `tables/answer.csv` has them all."""
    has_rivals = len({result.model.method for result in answer.models}) > 1
    rankings = answer.standings_of_focus if has_rivals else answer.standings
    rankings = [ranking for ranking in rankings if not ranking.cases[0].result.is_fine_tuned] or rankings
    return rankings[0] if len(rankings) == 1 else None


def _first_place(answer: Answer) -> Iterator[str]:
    ranking = _main_ranking(answer)
    if ranking is None:
        return
    first = ranking.cases[0]
    rival, lead = ranking.closest(answer.judge)
    owner = first.result.model.method.name
    scope = f" of {owner}" if answer.standings_of_focus else ""
    name, rival_name = (case.result.model.words.removeprefix(f"{owner}, ") for case in (first, rival))
    if len(first.tests) == 1:
        yield f"Best model{scope} on validation data{at(first.result, answer)}: {name}. {standing(lead, rival_name)}"
        return
    sentences = [f"Most robust model{scope} on validation data: {name}."]
    if first.best is not first.result:
        gap = answer.judge.lead(first.result, first.best)
        if gap.verdict == "loses":
            loss = answer.judge.percent_loss(first.result, first.best)
            sentences.append(f"At worst it is {figure(loss, sign='', digits=0)}% behind the best.")
    close = sum(lead.verdict != "gains" for lead in ranking.leads(answer.judge))
    if lead.verdict == "one seed":
        sentences.append("One seed cannot confirm this choice.")
    else:
        sentences.append(f"{counted(close, 'other')} may be as robust." if close else "No other is as robust.")
    yield " ".join(sentences)


def _front(answer: Answer) -> Iterator[str]:
    front = answer.front
    if front is None:
        return
    sizes = [f"{model.model.words} ({model.cost('parameters'):,} parameters)" for model in front.members]
    if len(sizes) == 1:
        yield f"The Pareto front holds only the smallest model: {sizes[0]}."
        return
    extent = (
        f"The Pareto front holds {len(sizes)} of the {len(front.candidates)} models, from {sizes[0]} to {sizes[-1]}."
    )
    verdicts = [step.comparison.verdict for step in answer.larger_models]
    if "one seed" in verdicts:
        yield f"{extent} One seed cannot confirm it."
    else:
        yield f"{extent} The gain is decided in {verdicts.count('gains')} of {counted(len(verdicts), 'step')}."


def _what_the_table_hides(answer: Answer, shown: list[Finding]) -> Iterator[str]:
    dependences: list[str] = []
    for changed, findings in grouped((finding for finding in shown if finding.parts), _what_changes).items():
        axes = (choice for finding in findings for choice in finding.parts[0].given if choice not in finding.given)
        words = joined(dict.fromkeys(axis_words(choice, answer.evaluated) for choice in axes))
        dependences.append(f"that of {changed} on {words}" if dependences else f"{changed} depends on {words}")
    if dependences:
        yield f"Where it varies, the effect of {listed(dependences)}. tables/answer.csv gives it for each value."

    if left_out := {*answer.gaps, *answer.effects}.difference(shown):
        others = dict.fromkeys(finding.method.name for finding in answer.effects if finding.method != answer.focus)
        among = (
            f", with the effects for {joined(others) if len(others) <= MAX_NAMED else 'each rival'}" if others else ""
        )
        yield f"tables/answer.csv has {counted(len(left_out), 'more finding')}{among}."
    if any("includes more training" in finding.caveats for finding in shown):
        yield "A stage's effect includes its further training. To part them, add a stage that only trains as long."


def _what_changes(finding: Finding) -> str:
    change = finding.change
    if isinstance(change, StageChange):
        return f"stage {change.treatment.stage}"
    assert isinstance(change, AxisChange)
    name = axis_words(Choice(change.key), [change.key] if change.where == "training" else [])
    return f"the test's {name}" if change.where == "testing" else name


def _unequal_budgets(answer: Answer) -> Iterator[str]:
    unequal = (gap for gap in answer.gaps if "unequal budgets" in gap.caveats)
    spent = []
    for model in (result.model for gap in unequal for result in gap.pairs[0]):
        if budget := model.budget:
            runs = counted(budget.trials, "trial") if budget.trials else "one training"
            spent.append(f"{model.method.name} had {runs} of {counted(budget.samples, 'sample')}")
    if spent:
        yield f"The rivals had unequal budgets: {listed(spent)}."


def _more_seeds(answer: Answer, *, has_failures: bool) -> Iterator[str]:
    repeats = answer.study.repeats
    seeds = [len(result.seeds) for result in answer.models if result.seeds]
    if isinstance(repeats, StoredRepeats):
        yield from _missed_precision(answer, repeats, has_failures=has_failures)
    elif 1 in seeds:
        # A search's winner does not count.
        wanted = ENOUGH_SEEDS + max(0, repeats - 1, answer.study.has_search)
        yield f"One seed gives figures but no verdict, as its luck is in no interval. Add the line 'repeats: {wanted}'."
    elif undecided := [item for item in (*answer.gaps, *answer.effects) if _more_seeds_may_decide(item)]:
        yield f"More seeds may decide {counted(len(undecided), 'open finding')}: raise repeats to {2 * max(seeds)}."


def _more_seeds_may_decide(finding: Finding) -> bool:
    """They may if the seeds are the larger part of its interval."""
    comparison = finding.comparison
    is_open = comparison.verdict == "undecided" and not finding.parts and "diverged seeds" not in finding.caveats
    return is_open and 2 * comparison.over_seeds**2 > comparison.difference.ci95**2


def _missed_precision(answer: Answer, repeats: StoredRepeats, *, has_failures: bool) -> Iterator[str]:
    imprecise = imprecise_findings(answer, repeats.ci95)
    lack_seeds = sum(seeds_would_help(finding, repeats.ci95) for finding in imprecise)
    target = f"wider than ± {repeats.ci95:g}"
    if lack_seeds:
        remedy = "run again, as no seeds are added while a job has failed" if has_failures else "raise repeats.max"
        yield f"For lack of seeds, tables/answer.csv has {counted(lack_seeds, 'interval')} {target}: {remedy}."
    if lack_samples := len(imprecise) - lack_seeds:
        on_site = any(result.records[0].site_users for result in answer.results)
        remedy = "import more test users" if on_site else "raise data.test"
        yield f"For lack of channels, tables/answer.csv has {counted(lack_samples, 'interval')} {target}: {remedy}."


def _one_learning_rate(shown: list[Finding]) -> Iterator[str]:
    if any("one learning rate" in finding.caveats for finding in shown):
        yield "One learning rate may not suit all the networks compared: set training.learning_rate to auto."


def _checked_budget(shown: list[Finding]) -> Iterator[str]:
    """Explain the table's marks."""
    checked = [finding for finding in shown if finding.movement]
    if key := key_to_marks(checked):
        yield f"{key} Longer training may change those. tables/answer.csv has both figures."
    elif checked:
        yield "Each model was also trained on a quarter of the budget, and no finding here is seen to move with it."


def _more_training(answer: Answer) -> Iterator[str]:
    models = by_model(answer.models)
    rising = [model.words for model, own in models.items() if model in answer.rising and not own[0].shorter]
    if not rising:
        return
    if len(rising) == len(models):
        subject = "The model was" if len(models) == 1 else "All models were"
    elif len(rising) == 1:
        subject = f"One model ({rising[0]}) was"
    else:
        subject = f"{len(rising)} of the {len(models)} models were"
    remedy = (
        "add the line 'checks: [budget]' to see which findings move with it"
        if answer.findings
        else "raise training.epochs"
    )
    yield f"{subject} still improving with more training: {remedy}."


def _method(answer: Answer) -> str:
    if any(finding.comparison.can_decide for finding in answer.findings):
        sentences = ["Intervals are at least 95%, so that at most one verdict in twenty is false."]
    else:
        sentences = ["Intervals are 95%."]
    if answer.metric != SUM_RATE:
        sentences.append(f"Epochs, trials, models and calibrations are chosen by the {answer.metric.name}.")
    if answer.study.margin is not None:
        sentences.append(f"Level means within ± {answer.study.margin:g}.")
    if any(len(candidates) > 1 for rivalry in answer.rivalries for _, candidates in rivalry.chosen):
        sentences.append("A network meets others with its best model for each test, chosen on validation data.")
    trainings = (test.training for result in answer.models if result.seeds for test in result.repeats)
    if precisions := sorted({record.environment.get("precision", "") for record in trainings if record} - {""}):
        sentences.append(f"Trained in {joined(precisions)}.")
    if answer.models and any(gap.pairs[0][1].is_fitted for gap in answer.gaps):
        sentences.append("A fitted baseline sees noiseless channels of each test condition.")
    return " ".join(sentences)
