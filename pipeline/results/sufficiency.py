"""How little of a resource is enough, such as the width of a network or the bits of its phase shifters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pipeline.common.text import digest, grouped, ordering
from pipeline.results.effects import AxisChange, StageChange, is_resource
from pipeline.results.findings import Finding


class Enough(NamedTuple):
    """The `least` amount of a key that is shown to lose less than the margin against the `most`, in every test."""

    key: str
    least: Any
    """None if no lesser amount is shown to be enough."""
    most: Any
    stage: str | None
    """The stage that tried the amounts, or None for the grid."""


class _Saving(NamedTuple):
    """A finding that sets a lesser amount against the most."""

    key: str
    lesser: Any
    most: Any
    stage: str | None
    finding: Finding
    loss_sign: int
    """The finding's difference times this is what the lesser amount loses."""

    def is_within(self, margin: float) -> bool:
        comparisons = [finding.comparison for finding in self.finding.parts or [self.finding]]
        worst_losses = (self.loss_sign * item.difference.mean + item.difference.ci95 for item in comparisons)
        return max(worst_losses) < margin


def what_is_enough(effects: list[Finding], margin: float) -> Iterator[Enough]:
    """Yield the least amount of each resource that one method's `effects` vary. All larger ones are enough too."""
    savings = [saving for finding in effects if (saving := _saving(finding)) and finding.comparison.can_decide]
    for same in grouped(savings, lambda saving: digest([saving.key, saving.most, saving.stage])).values():
        least = None
        by_amount = grouped(same, lambda saving: saving.lesser)
        for amount in sorted(by_amount, reverse=True):
            if not all(saving.is_within(margin) for saving in by_amount[amount]):
                break
            least = amount
        yield Enough(same[0].key, least, same[0].most, same[0].stage)


def _saving(finding: Finding) -> _Saving | None:
    change = finding.change
    saving = None
    if isinstance(change, AxisChange) and change.where != "testing":
        saving = _Saving(change.key, change.reference, change.value, None, finding, loss_sign=1)
    elif isinstance(change, StageChange) and change.against != "sibling" and len(change.treatment.conditions) == 1:
        ((key, (old, new)),) = change.treatment.conditions.items()
        if "includes more training" not in finding.caveats:
            saving = _Saving(key, new, old, change.treatment.stage, finding, loss_sign=-1)
    if saving and is_resource(saving.key, [saving.lesser, saving.most]):
        return saving if ordering(saving.lesser) < ordering(saving.most) else None
    return None
