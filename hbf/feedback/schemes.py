"""The feedback schemes, by the names that a baseline's `feedback` key takes."""

from typing import Any

from hbf.errors import InputError, suggest
from hbf.feedback.base import Feedback
from hbf.feedback.lloyd_max import LloydMaxFeedback
from hbf.feedback.nr_etype2 import EType2Feedback
from hbf.feedback.nr_type1 import Type1Feedback
from hbf.feedback.relative import RelativeFeedback

SCHEMES: dict[str, type[Feedback[Any]]] = {
    "lloyd-max": LloydMaxFeedback,
    "relative": RelativeFeedback,
    "nr-type1": Type1Feedback,
    "nr-etype2": EType2Feedback,
}


def feedback_scheme(name: str) -> type[Feedback[Any]]:
    """Return the scheme called `name`. `perfect` is the absence of one."""
    if name not in SCHEMES:
        raise InputError(f"'{name}' is not a feedback scheme. {suggest(name, SCHEMES)}")
    return SCHEMES[name]
