"""The first sentences of an answer: how the focus stands to its rivals and to the baselines."""

import itertools
from collections import Counter
from collections.abc import Iterator

from pipeline.common.phrases import joined, phrase, phrases
from pipeline.common.text import counted, differing_keys, grouped
from pipeline.report.effect_table import figure
from pipeline.results.description import Method
from pipeline.results.findings import Answer, Finding
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, by_model
from pipeline.results.verdicts import Comparison

MAX_MIXED = 3
"""Of the rivals that get a sentence of their own, because the verdict changes with the test condition."""
MAX_NAMED = 3
MAX_STRETCHES = 3
"""With more changes of verdict along an axis, the test conditions are counted instead."""

_RELATIONS = {"ahead": "ahead of", "behind": "behind", "level": "level with", "undecided": "undecided against"}


def headline(answer: Answer) -> Iterator[str]:
    """Yield the paragraphs of the main result."""
    if answer.focus is None:
        return
    if answer.focus.learned and answer.gaps:
        sentences = list(_against_others(answer, answer.focus))
    elif len(by_model(answer.results)) == 1:
        sentences = [_lone_method(answer)]
    else:
        sentences = [] if answer.focus.learned else list(_among_baselines(answer))
    if paragraph := " ".join([*sentences, *_lost_seeds(answer)]):
        yield paragraph


def at(result: Result, answer: Answer) -> str:
    """Return ` at 10 dB`, or nothing if the study has one test condition."""
    condition = condition_words(result, answer)
    return f" at {condition}" if condition else ""


def condition_words(result: Result, answer: Answer) -> str:
    """Return a result's test condition, without what all of the study's have in common."""
    return phrases({key: value for key, value in result.test.items() if key in answer.varied_in_tests})


def standing(lead: Comparison, rival: str) -> str:
    """Return a sentence on one lead."""
    if lead.decided:
        size = figure(Estimate(abs(lead.difference.mean), lead.difference.ci95), sign="")
        return f"It is {_RELATIONS[lead.standing]} {rival} by {size}."
    doubt = "One seed cannot tell it from" if lead.verdict == "one seed" else f"It is {_RELATIONS[lead.standing]}"
    return f"{doubt} {rival}: {figure(lead.difference)}."


def _lone_method(answer: Answer) -> str:
    """With nothing to compare, the rate itself is the result."""
    ordered = sorted(answer.results, key=lambda result: result.estimate.mean)
    metric = answer.metric
    rates = [metric.amount(result.estimate) + at(result, answer) for result in dict.fromkeys([ordered[0], ordered[-1]])]
    return f"The {metric.name} of {ordered[0].model.words} is {'from ' * (len(rates) - 1)}{' to '.join(rates)}."


def _against_others(answer: Answer, focus: Method) -> Iterator[str]:
    """Sum up the verdicts. A bound among the baselines is named only if there is no other baseline."""
    rivals = answer.gaps_by_rival
    bounds = {method for method, gaps in rivals.items() if all("against a bound" in gap.caveats for gap in gaps)}
    if any(not method.learned and method not in bounds for method in rivals):
        rivals = {method: gaps for method, gaps in rivals.items() if method.learned or method not in bounds}
    names = {method: f"the bound {method.name}" if method in bounds else method.name for method in rivals}
    ours = list(dict.fromkeys(gap.pairs[0][0] for gap in answer.gaps))
    subject = f"{focus.name} (a bound)" if any("is a bound" in gap.caveats for gap in answer.gaps) else focus.name
    if len(ours) == 1:
        rate = answer.metric.amount(ours[0].estimate)
        yield f"{subject} gives {rate}{' with the seeds that ended' * bool(ours[0].lost)}."
        subject = "It"

    verdicts = {method: {gap.comparison.standing for gap in gaps} for method, gaps in rivals.items()}
    alike = grouped((method for method in rivals if len(verdicts[method]) == 1), lambda method: min(verdicts[method]))
    named = {verdict: _some_of([names[method] for method in methods]) for verdict, methods in alike.items()}
    if clauses := [f"{relation} {named[verdict]}" for verdict, relation in _RELATIONS.items() if verdict in named]:
        counts = {len(rivals[method]) for methods in alike.values() for method in methods}
        extent = _all_conditions(max(counts)) if len(counts) == 1 else "every test condition that they share"
        ending = "" if counts == {1} else f"{',' * (len(clauses) > 1)} in {extent}"
        yield f"{subject} is {_clauses(clauses)}{ending}."
        subject = "It"
    if "one seed" in named:
        yield f"One seed cannot tell {'it' if subject == 'It' else subject} from {named['one seed']}."
        subject = "It"
    for method in [method for method in rivals if len(verdicts[method]) > 1][:MAX_MIXED]:
        yield f"Against {names[method]}, {'it' if subject == 'It' else subject} is {_by_condition(rivals[method])}."
        subject = "It"


def _all_conditions(count: int) -> str:
    return "both test conditions" if count == 2 else f"all {count} test conditions"


def _some_of(names: list[str]) -> str:
    return joined(names if len(names) <= MAX_NAMED + 1 else [*names[:MAX_NAMED], f"{len(names) - MAX_NAMED} more"])


def _clauses(clauses: list[str]) -> str:
    """Join clauses that may each hold an `and`."""
    *first, last = clauses
    return f"{', '.join(first)}, and {last}" if first else last


def _by_condition(gaps: list[Finding]) -> str:
    """Return where each verdict holds, as stretches of the one key that varies, or else in how many conditions."""

    def verdict(gap: Finding) -> str:
        return "undecided" if gap.comparison.verdict == "one seed" else gap.comparison.standing

    key, *other_keys = differing_keys(gap.test for gap in gaps) or [""]
    if not other_keys and all(type(gap.test.get(key)) in (int, float) for gap in gaps):
        ordered = sorted(gaps, key=lambda gap: gap.test[key])
        stretches = [(name, [gap.test[key] for gap in same]) for name, same in itertools.groupby(ordered, verdict)]
        if len(stretches) <= MAX_STRETCHES:
            return _clauses([f"{name} {_stretch(key, values)}" for name, values in stretches])
    counts = Counter(map(verdict, gaps))
    first, *others = (f"{name} in {counts[name]}" for name in _RELATIONS if counts[name])
    return joined([f"{first} of {len(gaps)} test conditions", *others])


def _stretch(key: str, values: list[float]) -> str:
    if len(values) == 1:
        return f"at {phrase(key, values[0])}"
    return f"at {phrase(key, {'min': values[0], 'max': values[-1]})}"


def _among_baselines(answer: Answer) -> Iterator[str]:
    """Say which baseline is the strongest where."""
    firsts = list(answer.strongest.values())
    kind = "bound" if all(result.is_bound for result in firsts) else "baseline"
    if len(firsts) == 1:
        rate = answer.metric.amount(firsts[0].estimate)
        yield f"The strongest {kind} is {firsts[0].model.words}, with {rate}."
        yield from (standing(gap.comparison, gap.pairs[0][1].model.words) for gap in answer.gaps)
        return
    counts = Counter(result.model for result in firsts)
    if len(counts) == 1:
        yield f"In {_all_conditions(len(firsts))}, the strongest {kind} is {firsts[0].model.words}."
    else:
        places = joined(f"{model.words} in {count}" for model, count in counts.most_common())
        yield f"Of {len(firsts)} test conditions, the strongest {kind} is {places}."
    if len(answer.gaps) > 1:
        yield f"Against the next it is {_by_condition(answer.gaps)}."


def _lost_seeds(answer: Answer) -> Iterator[str]:
    """Say which methods lost seeds, since those count against them in every comparison."""
    losses = []
    for method, results in answer.by_method.items():
        seeds = {(result.model, seed) for result in results for seed in result.seeds}
        if lost := {(result.model, seed) for result in results if result.seeds for seed in result.lost}:
            losses.append(f"{method.name} lost {len(lost)} of {counted(len(seeds), 'seed')}")
    if losses:
        yield f"{_some_of(losses)}: a seed that diverged or failed counts as a rate of 0."
