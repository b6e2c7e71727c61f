"""One rule gives every verdict of a study.

Its comparisons form families, which share the risk of 5%. Within a family of m, the step-up rule of Benjamini and
Hochberg (1995) decides R of them, and each interval has the family's risk times R / m (Benjamini and Yekutieli, 2005).
So an interval leaves out 0 exactly when it is decided, and at most one verdict in twenty is expected to be false.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pipeline.results.contrasts import Contrast, Pair, Term, contrast, mean_difference
from pipeline.results.spreads import moderated_spreads
from pipeline.results.statistics import RISK, Estimate, Variance
from pipeline.results.summary import Result
from pipeline.results.upgrades import lacks_site_users

Verdict = Literal["gains", "loses", "level", "undecided", "one seed"]
Family = Literal["effects", "rivals", "rankings"]

RISK_SHARES: dict[Family, float] = {"effects": 0.35, "rivals": 0.55, "rankings": 0.1}
"""Those that a study has are scaled to add up to 1. Rankings are the rest: best models, fronts and the tables."""
REACH = 1.5
"""A model could have won in another's place if it is within so many standard errors of it on validation data."""

_STANDING_WORDS = {"gains": "ahead", "loses": "behind"}


class Claim(NamedTuple):
    """A weighted sum of rates that a report shows with a verdict."""

    terms: list[Term]
    chosen: Sequence[tuple[Result, Sequence[Result]]] = ()
    """Each of its results that won a choice, with all that it was chosen from."""

    @classmethod
    def of(cls, pairs: Sequence[Pair], chosen: Sequence[tuple[Result, Sequence[Result]]] = ()) -> "Claim":
        """Return the mean over `pairs` of the first rate less the second."""
        return cls(mean_difference(pairs), chosen)

    @property
    def key(self) -> frozenset[tuple[float, Result]]:
        """The same whichever side comes first, so that a pair has one verdict wherever it is shown."""
        first_weight, _ = min(self.terms, key=lambda term: id(term[1]))
        sign = 1 if first_weight > 0 else -1
        return frozenset((sign * weight, result) for weight, result in self.terms)


@dataclass(frozen=True)
class Comparison:
    """A difference in sum rate, in bit/s/Hz, with its verdict."""

    contrast: Contrast
    risk: float
    """The chance that its interval misses the true value."""
    difference: Estimate
    percent: float | None
    """The difference in percent of the rate that it is measured from, or None if that rate is 0."""
    verdict: Verdict
    can_decide: bool
    """Whether its interval covers the seeds and the users. Without that there is no verdict."""
    is_within_margin: bool
    """Whether its interval lies within the study's margin. That of a gain or a loss can, too."""

    @property
    def decided(self) -> bool:
        """Whether other seeds would support the sign of its difference."""
        return self.verdict in ("gains", "loses")

    @property
    def standing(self) -> str:
        """The verdict in the words for two rivals, who are ahead or behind."""
        return _STANDING_WORDS.get(self.verdict, self.verdict)

    @property
    def over_seeds(self) -> float:
        """The part of the half-width that more seeds would narrow."""
        return self.contrast.half_width_over_seeds(self.risk)


class Judge:
    """Compares the results of one study."""

    def __init__(
        self, results: Sequence[Result], claims: Mapping[Family, Iterable[Claim]], margin: float | None = None
    ) -> None:
        """`claims` has all that the study shows. One that stands in several families belongs to the first."""
        self.margin = margin
        self.spreads = moderated_spreads(results) | moderated_spreads(item.shorter for item in results if item.shorter)
        self._claims: dict[Family, list[Claim]] = {family: [] for family in RISK_SHARES}
        self._places: dict[object, tuple[Family, Claim]] = {}
        for family, own in claims.items():
            for claim in own:
                if _has_seeds(claim) and claim.key not in self._places:
                    self._places[claim.key] = (family, claim)
                    self._claims[family].append(claim)
        self._risks: dict[Family, float] = {}
        self._contenders: dict[tuple[Result, int], int] = {}

    def effect(self, pairs: Sequence[Pair]) -> Comparison:
        """Return the mean over `pairs` of the first rate less the second."""
        base = sum(theirs.mean for _, theirs in pairs) / len(pairs)
        return self.compare(Claim.of(pairs), base, "effects")

    def lead(self, ours: Result, theirs: Result) -> Comparison:
        """Return one rate less another."""
        return self.compare(Claim.of([(ours, theirs)]), theirs.mean, "rankings")

    def percent_loss(self, result: Result, reference: Result) -> Estimate:
        """Estimate 100 (1 - q), where q = r / r_ref is the ratio of the rates.

        The interval is by the delta method: to first order, q varies as (r - q r_ref) / r_ref does.
        """
        if result is reference:
            return Estimate(0, 0)
        ratio = result.mean / reference.mean
        residual = self.contrast([(1, result), (-ratio, reference)]).estimate(self.lead(result, reference).risk)
        return Estimate(100 * (1 - ratio), 100 * residual.ci95 / reference.mean)

    def contrast(self, terms: list[Term]) -> Contrast:
        """Return a weighted sum with the moderated spreads, or with the plain ones where it can have no verdict."""
        return contrast(terms, self.spreads if _has_seeds(Claim(terms)) else None)

    def compare(self, claim: Claim, base: float, family: Family) -> Comparison:
        """Judge a claim in percent of the rate `base`. One that the study did not list takes the risk of `family`."""
        family, listed = self._places.get(claim.key, (family, claim))
        found = self.contrast(claim.terms)
        risk = self._risk_of(family) / self._allowance(listed) if _has_seeds(claim) else RISK
        difference = found.estimate(risk)
        can_decide = _has_seeds(claim) and _covers_users(claim)
        is_within_margin = can_decide and abs(difference.mean) + difference.ci95 < (self.margin or 0)

        verdict: Verdict = "level" if is_within_margin else "undecided"
        if found.seeds == 1:
            verdict = "one seed"
        elif can_decide and difference.leaves_out_zero:
            verdict = "gains" if difference.mean > 0 else "loses"
        percent = 100 * difference.mean / base if base > 0 else None
        return Comparison(found, risk, difference, percent, verdict, can_decide, is_within_margin)

    def _risk_of(self, family: Family) -> float:
        """Return q R / m for the largest R such that R of the family's m intervals at that risk leave out 0."""
        if family not in self._risks:
            shares_in_use = sum(share for name, share in RISK_SHARES.items() if self._claims[name] or name == family)
            step = RISK * RISK_SHARES[family] / shares_in_use / max(1, len(self._claims[family]))
            standing = [(self.contrast(claim.terms), self._allowance(claim)) for claim in self._claims[family]]
            count = None
            while count != len(standing):
                count = len(standing)
                standing = [item for item in standing if item[0].estimate(step * count / item[1]).leaves_out_zero]
            self._risks[family] = step * max(1, len(standing))
        return self._risks[family]

    def _allowance(self, claim: Claim) -> int:
        """Return among how many a claim's risk is divided. A winner was chosen for the luck of its seeds too."""
        return max((self._count_contenders(*choice) for choice in claim.chosen), default=1)

    def _count_contenders(self, winner: Result, candidates: Sequence[Result]) -> int:
        """Count the first trainings whose models could have taken the winner's place with other seeds."""
        if (winner, id(candidates)) not in self._contenders:
            close = {winner.model.luck}
            for other in candidates:
                error = (self._variance_of_mean(winner) + self._variance_of_mean(other)) ** 0.5
                if abs(winner.rate_to_choose_by - other.rate_to_choose_by) < REACH * error:
                    close.add(other.model.luck)
            self._contenders[winner, id(candidates)] = len(close)
        return self._contenders[winner, id(candidates)]

    def _variance_of_mean(self, result: Result) -> float:
        if result in self.spreads:
            return self.spreads[result].variance.value / len(result.seeds)
        return Variance.of_mean(result.seed_means.values()).value


def _has_seeds(claim: Claim) -> bool:
    return all(len(result.seeds) != 1 for _, result in claim.terms)


def _covers_users(claim: Claim) -> bool:
    return not any(lacks_site_users(result.records[0]) for _, result in claim.terms)
