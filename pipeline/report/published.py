"""Published sum rates against B, from the notebook that the paper's authors released (wuminghui123/D3L-HB)."""

from pipeline.storage.stored import StoredCondition
from pipeline.study.setup import Condition

CURVES = {
    "paper network (published)": {
        1: 4.68,
        3: 6.06,
        5: 7.23,
        8: 9.96,
        16: 10.75,
        24: 11.33,
        32: 11.52,
        48: 11.30,
        64: 11.65,
    },
    "SW-OMP + Lloyd-Max + PCA-HB (published)": {20: 3.17, 30: 5.82, 40: 7.69, 50: 8.06, 60: 8.29, 70: 8.42},
}

_PUBLISHED = Condition()
"""The defaults are the paper's."""


def is_reference(condition: StoredCondition) -> bool:
    """Return whether a test condition is the one of the published curves, at any B."""
    if condition.channel.model != _PUBLISHED.channel.model:  # and so no plug-in is loaded below
        return False
    tested = Condition.model_validate(condition.as_written())
    system = tested.system.model_copy(update={"feedback_bits": _PUBLISHED.system.feedback_bits})
    return tested.model_copy(update={"system": system}).model_dump() == _PUBLISHED.model_dump()
