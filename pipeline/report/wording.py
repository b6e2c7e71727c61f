"""A study's answer in plain words: the main result, a table of effects, and what to do next."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from pipeline.common.phrases import joined
from pipeline.common.text import counted, listed
from pipeline.report.changes import describe
from pipeline.report.effect_table import EffectTable, effect_table, figure
from pipeline.report.names import Names
from pipeline.report.search_wording import search_advice, search_results
from pipeline.results.budgets import budget_of
from pipeline.results.findings import Answer, Finding
from pipeline.results.generalization import Standings
from pipeline.results.precision import imprecise_findings, seeds_would_help
from pipeline.results.statistics import Estimate
from pipeline.results.verdicts import Comparison
from pipeline.storage.stored import StoredRepeats, StoredStudy

ENOUGH_SEEDS = 3
MAX_NAMED = 2
"""Of the models or the changes that one sentence names."""


@dataclass(frozen=True)
class Wording:
    """What the terminal, `findings.md` and the top of the report say."""

    results: list[str]
    table: EffectTable | None
    advice: list[str]
    method: str
    """How to read the figures."""


def put_into_words(answer: Answer, study: StoredStudy) -> Wording:
    """Return the words for a study's answer."""
    names = Names(answer.results, answer.evaluated)
    effects = [(describe(finding.change, names), finding) for finding in answer.effects]
    table = effect_table(effects) if effects else None
    results = [
        *_lone_method(answer, names),
        *(_against_baselines(answer, names) if answer.models else _among_baselines(answer, names)),
        *(_first_place(ranking, answer, names) for ranking in _main_ranking(answer)),
        *_front(answer, names),
        *search_results(answer),
    ]
    advice = [
        *_what_the_table_hides(answer, table, names),
        *_unequal_budgets(answer),
        *_more_seeds(answer, study),
        *_more_training(answer, names),
        *search_advice(answer),
    ]
    return Wording(results, table, advice, _method(answer))


def _at(condition: str) -> str:
    return f" at {condition}" if condition else ""


def _size(comparison: Comparison) -> str:
    difference = comparison.difference
    return figure(Estimate(abs(difference.mean), difference.ci95), sign="")


def _lone_method(answer: Answer, names: Names) -> Iterator[str]:
    """With nothing to compare, the rate itself is the result."""
    if len({result.model for result in answer.results}) != 1:
        return
    ordered = sorted(answer.results, key=lambda result: result.estimate.mean)
    ends = dict.fromkeys([ordered[0], ordered[-1]])
    rates = [f"{result.estimate} bit/s/Hz{_at(names.condition(result.test))}" for result in ends]
    yield f"The sum rate of {names.method(ordered[0])} is {'from ' * (len(rates) - 1)}{' to '.join(rates)}."


def _against_baselines(answer: Answer, names: Names) -> Iterator[str]:
    gaps = answer.gaps
    if not gaps:
        return
    rivals = list({gap.pairs[0][1].model: gap.pairs[0][1] for gap in gaps}.values())
    if len(rivals) == 1:
        rival = f"the {'bound' if rivals[0].is_bound else 'baseline'} ({names.method(rivals[0])})"
    else:
        rival = "the strongest baseline" + (" or bound" if any(result.is_bound for result in rivals) else "")
    if len(gaps) == 1:
        ours = gaps[0].pairs[0][0]
        model = f"best model ({names.method(ours)})" if len(answer.models) > 1 else "model"
        yield f"The {model} gives {ours.estimate} bit/s/Hz. {_standing(gaps[0].comparison, rival)}"
    else:
        yield _tally("The best model", gaps, rival, names)


def _standing(lead: Comparison, rival: str) -> str:
    """Return a sentence on one lead."""
    if lead.decided:
        return f"It is {'ahead of' if lead.verdict == 'gains' else 'behind'} {rival} by {_size(lead)}."
    doubt = "One seed cannot tell it from" if lead.verdict == "one seed" else "It is undecided against"
    return f"{doubt} {rival}: {figure(lead.difference)}."


def _tally(subject: str, gaps: list[Finding], rival: str, names: Names) -> str:
    """Return in how many test conditions it is ahead, behind and undecided, and its widest gaps."""
    verdicts = Counter(gap.comparison.standing for gap in gaps)
    extent = _widest_gaps(gaps, names)
    if verdicts.keys() == {"one seed"}:
        return f"One seed cannot tell {subject.lower()} from {rival}. {extent}"
    sides = [(words, verdicts[key]) for key, words in (("ahead", "ahead of"), ("behind", "behind")) if verdicts[key]]
    if not sides:
        return f"{subject} is undecided against {rival} in all {len(gaps)} test conditions. {extent}"
    (side, count), *other = sides
    share = "all" if count == len(gaps) else f"{count} of"
    sentence = f"{subject} is {side} {rival} in {share} {len(gaps)} test conditions"
    rest = [f"behind in {number}" for _, number in other]
    if undecided := len(gaps) - verdicts["ahead"] - verdicts["behind"]:
        rest.append(f"undecided in {undecided}")
    return f"{joined([sentence, *rest])}. {extent}"


def _widest_gaps(gaps: list[Finding], names: Names) -> str:
    """Return the largest decided lead and lag, or the range of all if none is decided."""

    def place(gap: Finding) -> str:
        return _at(names.condition(gap.test))

    ordered = sorted(gaps, key=lambda gap: gap.comparison.difference.mean)
    ahead = [gap for gap in ordered if gap.comparison.verdict == "gains"][-1:]
    behind = [gap for gap in ordered if gap.comparison.verdict == "loses"][:1]
    clauses = [
        f"furthest {gap.comparison.standing}{place(gap)} ({figure(gap.comparison.difference)})"
        for gap in ahead + behind
    ]
    if clauses:
        return f"It is {', and '.join(clauses)}."
    low, high = (f"{figure(gap.comparison.difference)}{place(gap)}" for gap in (ordered[0], ordered[-1]))
    return f"Its lead runs from {low} to {high}."


def _among_baselines(answer: Answer, names: Names) -> Iterator[str]:
    """Say which baseline is the strongest where."""
    if len({result.model for result in answer.baselines}) < 2:
        return
    firsts = list(answer.strongest.values())
    kind = "bound" if all(result.is_bound for result in firsts) else "baseline"
    counts = Counter(map(names.method, firsts))
    if len(firsts) == 1:
        sentence = f"The strongest {kind} is {names.method(firsts[0])}, with {firsts[0].estimate} bit/s/Hz."
        leads = [_standing(gap.comparison, names.method(gap.pairs[0][1])) for gap in answer.gaps]
        yield " ".join([sentence, *leads])
        return
    if len(counts) == 1:
        yield f"In all {len(firsts)} test conditions, the strongest {kind} is {names.method(firsts[0])}."
    else:
        places = joined(f"{name} in {count}" for name, count in counts.most_common())
        yield f"Of {len(firsts)} test conditions, the strongest {kind} is {places}."
    if len(answer.gaps) > 1:
        yield _tally("The strongest", answer.gaps, "the next", names)


def _main_ranking(answer: Answer) -> list[Standings]:
    """Return the one ranking of the first models, if there is just one. `tables/answer.csv` has them all."""
    of_first_models = [ranking for ranking in answer.standings if not ranking.cases[0].result.is_fine_tuned]
    rankings = of_first_models or answer.standings
    return rankings if len(rankings) == 1 else []


def _first_place(ranking: Standings, answer: Answer, names: Names) -> str:
    first = ranking.cases[0]
    rival, lead = ranking.closest
    name = names.method(first.result)
    if len(first.tests) == 1:
        opening = f"Best model on validation data{_at(names.condition(first.result.test))}: {name}."
        return f"{opening} {_standing(lead, names.method(rival.result))}"
    if first.best is first.result:
        worst = "It leads in every test condition."
    else:
        loss = answer.judge.percent_loss(first.result, first.best)
        worst = f"At worst it is {loss.mean:.0f} ± {loss.ci95:.0f}% behind the best." if loss.mean > 0 else ""
    close = sum(lead.verdict != "gains" for lead in ranking.leads)
    if lead.verdict == "one seed":
        doubt = "One seed cannot confirm this choice."
    else:
        doubt = f"{counted(close, 'other')} may be as robust." if close else "Its lead over all others is decided."
    return " ".join(filter(None, [f"Most robust on validation data: {name}.", worst, doubt]))


def _front(answer: Answer, names: Names) -> Iterator[str]:
    front = answer.front
    if front is None:
        return
    if front.lacks_seeds:
        yield "One seed cannot tell which models are on the Pareto front."
        return
    sizes = [f"{names.method(model)} ({model.cost('parameters'):,} parameters)" for model in front.members]
    if len(sizes) == 1:
        yield f"The Pareto front holds only the smallest model, {sizes[0]}. A larger one needs a decided lead to join."
    else:
        yield f"The Pareto front holds {len(sizes)} of the {front.candidates} models, from {sizes[0]} to {sizes[-1]}."


def _what_the_table_hides(answer: Answer, table: EffectTable | None, names: Names) -> Iterator[str]:
    def changes(caveat: str) -> list[str]:
        found = (finding for finding in answer.effects if caveat in finding.caveats)
        return list(dict.fromkeys(describe(finding.change, names) for finding in found))

    if table and table.left_out:
        yield f"tables/answer.csv has {counted(table.left_out, 'more effect')}."
    if both_ways := changes("goes both ways"):
        yield f"These help one model and hurt another, as tables/effects.csv shows: {listed(both_ways, MAX_NAMED)}."
    if changes("includes more training"):
        yield "A stage's effect includes its further training. To part them, add a stage that only trains as long."


def _unequal_budgets(answer: Answer) -> Iterator[str]:
    pairs = (pair for finding in answer.findings if "unequal budgets" in finding.caveats for pair in finding.pairs)
    spent = []
    for result in (result for pair in pairs for result in pair):
        if budget := budget_of(result, answer.searches):
            runs = counted(budget.trials, "trial") if budget.trials > 1 else "one training"
            spent.append(f"{result.entry.method} had {runs} of {counted(budget.samples, 'sample')}")
    if spent:
        yield f"The rivals had unequal budgets: {listed(spent)}."


def _more_seeds(answer: Answer, study: StoredStudy) -> Iterator[str]:
    seeds = [len(result.seeds) for result in answer.models if result.seeds]
    if isinstance(study.repeats, StoredRepeats):
        yield from _missed_precision(answer, study.repeats)
    elif 1 in seeds:
        # A search's winner does not count, and neither does a repeat that diverged.
        wanted = ENOUGH_SEEDS + max(0, study.repeats - 1, study.has_search)
        yield f"One seed gives figures but no verdict, as its luck is in no interval. Add the line 'repeats: {wanted}'."
    elif undecided := [finding for finding in answer.effects if _more_seeds_may_decide(finding)]:
        yield f"More seeds may decide {counted(len(undecided), 'undecided effect')}: raise repeats to {2 * max(seeds)}."


def _more_seeds_may_decide(finding: Finding) -> bool:
    """They may if the seeds are the larger part of its interval."""
    comparison = finding.comparison
    return not comparison.decided and 2 * comparison.contrast.over_seeds**2 > comparison.difference.ci95**2


def _missed_precision(answer: Answer, repeats: StoredRepeats) -> Iterator[str]:
    imprecise = imprecise_findings(answer, repeats.ci95)
    lack_seeds = sum(seeds_would_help(finding, repeats.ci95) for finding in imprecise)
    target = f"wider than ± {repeats.ci95:g}"
    if lack_seeds:
        yield f"For lack of seeds, tables/answer.csv has {counted(lack_seeds, 'interval')} {target}: raise repeats.max."
    if lack_samples := len(imprecise) - lack_seeds:
        on_site = any(result.records[0].site_users for result in answer.results)
        remedy = "import more test users" if on_site else "raise data.test"
        yield f"For lack of channels, tables/answer.csv has {counted(lack_samples, 'interval')} {target}: {remedy}."


def _more_training(answer: Answer, names: Names) -> Iterator[str]:
    models = {result.model: result for result in answer.models}
    rising = [names.method(result) for model, result in models.items() if model in answer.rising]
    if not rising:
        return
    if len(rising) == len(models):
        subject = "The model was" if len(models) == 1 else "All models were"
    elif len(rising) == 1:
        subject = f"One model ({rising[0]}) was"
    else:
        subject = f"{len(rising)} of the {len(models)} models were"
    yield f"{subject} still improving: raise training.epochs to see whether the answer lasts."


def _method(answer: Answer) -> str:
    sentences = ["Intervals are 95%, and hold all together."]
    trainings = (test.training for result in answer.models if result.seeds for test in result.repeats)
    if precisions := sorted({record.environment.get("precision", "") for record in trainings if record} - {""}):
        sentences.append(f"Trained in {joined(precisions)}.")
    if answer.models and any(gap.pairs[0][1].is_fitted for gap in answer.gaps):
        sentences.append("The baseline is fitted on noiseless channels of each test condition.")
    return " ".join(sentences)
