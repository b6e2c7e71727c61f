import pytest

from tests.deploy.hosts import Host, Network, require
from tests.deploy.study import STEPS, copy_study, outcome, steps_on


@pytest.fixture(scope="session")
def one_machine(tmp_path_factory):
    """The outcome of a plain `hbf run`, which every other run must equal."""
    require({})
    with Network(tmp_path_factory.mktemp("one-machine")) as network:
        laptop = Host(network, "laptop")
        copy_study(laptop.tmp / "work")
        laptop.run("hbf", "run", "study.yaml", "--out", "out")
        expected = outcome(laptop, "/tmp/work/out")
    assert steps_on(laptop) == STEPS
    assert {status for status, *_ in expected["jobs"].values()} == {"complete"}
    assert {status for _, status, _ in expected["runs"]} == {"FINISHED"}
    assert (len(expected["results"]), expected["checkpoints"]) == (8, [])
    return expected
