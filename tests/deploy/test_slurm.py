"""infra/study.sbatch on a real Slurm with a login host and two nodes."""

import contextlib
import json
import re
import time

import psutil
import pytest

from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from tests.deploy.hosts import Host, Network, require
from tests.deploy.study import STEPS, STEPS_IN_AN_EPOCH, close_gate, copy_study, open_gate, outcome, steps_on
from tests.pipeline.support import ROOT, wait_for

TOOLS = {"slurmctld": "slurmctld", "slurmd": "slurmd", "sbatch": "slurm-client", "munged": "munge"}
SHARED = "/tmp/shared"
SCRIPT = ROOT / "infra/study.sbatch"
CPUS = 2
POLL_SECONDS = 0.5
ONE_NODE = ("--nodes=1", "--nodelist=node1")
CONFIGURATION = """
ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=/dev/shm/munge/socket
StateSaveLocation=/tmp/work
SlurmdSpoolDir=/tmp/work
SlurmctldPidFile=/tmp/slurmctld.pid
SlurmdPidFile=/tmp/slurmd.pid
MailProg=/bin/true
MpiDefault=none
# Without cgroups, so no limit on CPUs or memory is enforced.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
# Each node claims what the script's #SBATCH lines ask for, whatever this machine has.
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=node[1-2] CPUs=8 RealMemory=40000 Gres=gpu:1
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
# For a slow machine.
MessageTimeout=60
KillWait=120
"""


class Slurm:
    def __init__(self, network):
        self.shared = network.folder / "shared"
        self.shared.mkdir()
        copy_study(self.shared)
        (self.shared / "slurm.conf").write_text(CONFIGURATION)
        (self.shared / "gres.conf").write_text("Name=gpu File=/dev/null\n")  # Slurm drops a GPU that has no file
        network.environment["SLURM_CONF"] = f"{SHARED}/slurm.conf"
        self.login, *self.nodes = (Host(network, name, shared=self.shared) for name in ("login", "node1", "node2"))
        self.login.run("mungekey", "--create", f"--keyfile={SHARED}/munge.key")
        for host in (self.login, *self.nodes):
            host.run("mkdir", "--mode=755", "/dev/shm/munge")
            files = [f"--{kind}-file=/dev/shm/munge/{kind}" for kind in ("pid", "seed", "log")]
            host.run("munged", f"--key-file={SHARED}/munge.key", "--socket=/dev/shm/munge/socket", *files)
        controller = self.login.start("slurmctld", "-D")
        for node in self.nodes:
            node.start("slurmd", "-D")
        controller.wait_until(lambda: self.login.run("sinfo", "--noheader", "--format=%D %t").split() == ["2", "idle"])

    def submit(self, *flags, out, script=SCRIPT, hook="record", **variables):
        """Return the job, which has fewer CPUs than the script asks for."""
        command = ["sbatch", "--parsable", f"--cpus-per-task={CPUS}", *flags, script]
        variables["RAY_START_HOOK"] = f"tests.deploy.start_hook.{hook}"
        printed = self.login.run(*command, "study.yaml", "--out", out, folder=SHARED, variables=variables)
        return Job(self, printed.strip())


class Job:
    def __init__(self, slurm, number):
        self.slurm, self.number = slurm, number

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", self.slurm.login.run("scontrol", "show", "job", self.number))[1]

    @property
    def output(self):
        return (self.slurm.shared / f"slurm-{self.number}.out").read_text()

    @property
    def has_ended(self):
        time.sleep(POLL_SECONDS)
        return self.field("JobState") not in ("PENDING", "RUNNING", "COMPLETING")

    def wait_until(self, condition):
        wait_for(lambda: condition() or self.has_ended)
        assert condition(), self.output

    def finish(self):
        """Return its state and exit code, once it has left nothing running but the daemons."""
        wait_for(lambda: self.has_ended)
        for node in self.slurm.nodes:
            wait_for(lambda node=node: _programs_on(node) <= {"nsenter", "munged", "slurmd"})
        return self.field("JobState"), self.field("ExitCode")

    def ray_settings(self, node):
        return json.loads((self.slurm.shared / f"ray-{self.number}-{node}.json").read_text())


def _programs_on(host):
    names = set()
    for process in host.processes():
        with contextlib.suppress(psutil.NoSuchProcess):
            names.add(process.name())
    return names


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    require(TOOLS)
    with Network(tmp_path_factory.mktemp("slurm")) as network:
        yield Slurm(network)


def test_a_job_runs_to_a_quiet_end_with_its_allocation(slurm, one_machine):
    job = slurm.submit(*ONE_NODE, out="a clean run")
    assert job.finish() == ("COMPLETED", "0:0"), job.output
    assert not re.search("error|srun|slurmstepd|INFO|Traceback", job.output), job.output
    assert job.output.splitlines()[-1].startswith("MLflow:")
    ray = job.ray_settings("node1")
    assert (ray["num_cpus"], ray["num_gpus"], ray["memory"] + ray["object_store_memory"]) == (CPUS, 1, 32 * 2**30)
    assert outcome(slurm.login, f"{SHARED}/a clean run") == one_machine


def test_a_study_is_cancelled_then_meets_its_time_limit_and_then_finishes(slurm, one_machine):
    node = slurm.nodes[0]
    steps_before = steps_on(node)
    out = slurm.shared / "resumed"

    def submit_until_training():
        waits = close_gate(node, after=3 * STEPS_IN_AN_EPOCH + 1)
        job = slurm.submit(*ONE_NODE, out=out.name)
        job.wait_until(waits)
        return job

    def assert_stopped_tidily(job):
        assert "Interrupted. The same command goes on" in job.output
        assert "Traceback" not in job.output, job.output
        assert Folder(Store.at(out)).manifest().running
        (out / "results.csv").unlink()  # which each stop must write

    job = submit_until_training()
    slurm.login.run("scancel", job.number)
    assert job.finish()[0] == "CANCELLED"
    assert_stopped_tidily(job)

    # The limit is set only now, so that a slow start cannot use it up. The script's signal comes 2 minutes before it.
    job = submit_until_training()
    hours, minutes, _ = map(int, job.field("RunTime").split(":"))
    slurm.login.run("scontrol", "update", f"JobId={job.number}", f"TimeLimit={60 * hours + minutes + 3}")
    assert job.finish() == ("FAILED", "130:0"), job.output
    assert "error" not in job.output, job.output
    assert_stopped_tidily(job)

    open_gate(node)
    job = slurm.submit(*ONE_NODE, out=out.name)
    assert job.finish() == ("COMPLETED", "0:0"), job.output
    # At each of the two stops, each worker loses at most the epoch that it was in.
    assert steps_on(node) - steps_before <= STEPS + 2 * CPUS * STEPS_IN_AN_EPOCH
    assert outcome(slurm.login, f"{SHARED}/{out.name}") == one_machine


def test_ray_accepts_the_values_of_a_second_node_and_the_job_names_it_when_it_ends(slurm):
    """The tests keep the variable under which Ray refuses to add a node. It refuses only after it has validated."""
    # As for a partition without GPUs, where memory goes by CPU.
    edited = re.sub(r"#SBATCH --(gpus-per-node|mem)=.*\n", "", SCRIPT.read_text())
    (slurm.shared / "edited.sbatch").write_text(edited)
    job = slurm.submit("--mem-per-cpu=1024", script="edited.sbatch", out="never")
    assert job.finish() == ("FAILED", "2:0"), job.output
    assert "Multi-node Ray clusters are not supported" in job.output
    assert "Ray ended on node2" in job.output
    assert not (slurm.shared / "never").exists()

    head, worker = job.ray_settings("node1"), job.ray_settings("node2")
    (port,) = [flag.removeprefix("--port=") for flag in head["flags"] if flag.startswith("--port=")]
    assert (head["head"], worker["head"]) == (True, False)
    assert f"--address={slurm.nodes[0].address}:{port}" in worker["flags"]
    assert not any(flag.startswith(("--port", "--include-dashboard")) for flag in worker["flags"])  # the head's alone
    for ray in (head, worker):
        assert (ray["num_cpus"], ray["num_gpus"], ray["memory"] + ray["object_store_memory"]) == (CPUS, 0, CPUS * 2**30)
        assert ray["min_worker_port"] == ray["max_worker_port"] == ray["dashboard_agent_listen_port"] == 0


def test_a_node_that_never_joins_is_named(slurm):
    job = slurm.submit(*ONE_NODE, out="never", hook="hang", HBF_JOIN_SECONDS="2")
    assert job.finish() == ("FAILED", "2:0"), job.output
    assert "node1 did not join Ray within 2 s" in job.output
