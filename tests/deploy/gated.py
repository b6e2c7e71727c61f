"""A plug-in whose trainings wait at a gate, so that a test can strike while they are under way."""

import time
from pathlib import Path

from hbf.networks.paper import PaperNetwork
from hbf.settings.network import Paper

STEPS = Path("/tmp/steps")
"""A byte for each step that was taken on this host."""
GATE = Path("/tmp/gate")
"""If it is there, the number of steps after which trainings on this host wait."""


class Gated(PaperNetwork):
    class Settings(Paper):
        implementation = None
        name: str

    def loss(self, link, channels):
        STEPS.touch()
        while (limit := _limit()) is not None and STEPS.stat().st_size >= limit:
            Path(f"/tmp/waiting-at-{limit}").touch()
            time.sleep(0.1)
        with STEPS.open("a") as steps:
            steps.write(".")
        return super().loss(link, channels)


def _limit():
    try:
        return int(GATE.read_text())
    except FileNotFoundError:
        return None
