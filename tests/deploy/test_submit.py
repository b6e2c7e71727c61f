"""`hbf submit` from a client to a head and two workers, with S3 and MLflow on a fifth host. None share a file."""

import contextlib
import os
import secrets
import shutil
import time

import pytest

from tests.deploy.hosts import Host, Network, require
from tests.deploy.study import HERE, STEPS, STEPS_IN_AN_EPOCH, close_gate, copy_study, open_gate, outcome, steps_on

S3_PORT, MLFLOW_PORT = 7070, 5000
TRACKING = f"http://store:{MLFLOW_PORT}"
OUTAGE_SECONDS = 60


class Site:
    def __init__(self, network):
        network.environment |= {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "300",
            "AWS_ENDPOINT_URL": f"http://store:{S3_PORT}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": secrets.token_hex(8),
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        self.client = Host(network, "client")
        self.head, self.store, *self.workers = (
            Host(network, name, has_hbf=False) for name in ("head", "store", "worker1", "worker2")
        )
        copy_study(self.client.tmp / "work")
        shutil.copy(HERE / "nodes.py", self.head.tmp / "work")

    def start_servers(self, database):
        """MLflow keeps its artifacts in the same S3, so an outage there makes it refuse them."""
        shutil.copy(database, self.store.tmp / "work")
        s3 = self.store.start("python", "-m", "moto.server", "-H", self.store.address, "-p", S3_PORT)
        mlflow = self.store.start(
            *("mlflow", "server", "--host", self.store.address, "--port", MLFLOW_PORT, "--workers", 1),
            *("--allowed-hosts", f"store:{MLFLOW_PORT}", "--backend-store-uri", "sqlite:///mlflow.db"),
            *("--artifacts-destination", "s3://studies/artifacts"),
            variables={"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        )
        s3.wait_until(lambda: self.store.listens(S3_PORT))
        self.store.run("python", "-c", "import boto3; boto3.client('s3').create_bucket(Bucket='studies')")
        mlflow.wait_until(lambda: self.store.listens(MLFLOW_PORT))

    def start_ray(self):
        """Start a new cluster, after ending what is left of the last."""
        for host in (self.head, *self.workers):
            host.crash()
        with contextlib.ExitStack() as stack:
            descriptors, arguments = [], []
            for worker in self.workers:
                own = [os.open(f"/proc/{worker.pid}/ns/{kind}", os.O_RDONLY) for kind in ("net", "uts", "mnt")]
                for descriptor in own:
                    stack.callback(os.close, descriptor)
                descriptors += own
                arguments.append(",".join([worker.address, *map(str, own)]))
            nodes = self.head.start("python", "nodes.py", self.head.address, *arguments, pass_fds=descriptors)
        nodes.wait_until_it_says("ready\n")

    def submit(self, out):
        flags = ["--address", "http://head:8265", "--out", out, "--tracking-uri", TRACKING]
        return self.client.start("hbf", "submit", "study.yaml", *flags)

    def submit_until_both_workers_train(self, out):
        """Return when each has a checkpoint, and waits in the middle of a later epoch."""
        gates = [close_gate(worker, after=2 * STEPS_IN_AN_EPOCH + 1) for worker in self.workers]
        submitted = self.submit(out)
        submitted.wait_until(lambda: all(waits() for waits in gates))
        return submitted

    def block_s3(self, verdict):
        """Have the firewall treat S3's packets so. The latest rule comes first."""
        chain = "add table inet fault; add chain inet fault input { type filter hook input priority 0; }"
        self.store.run("nft", f"{chain}; insert rule inet fault input tcp dport {S3_PORT} {verdict}")

    def unblock_s3(self):
        self.store.run("nft", "delete table inet fault")

    @property
    def steps(self):
        return sum(map(steps_on, self.workers))


@pytest.fixture(scope="module")
def site(tmp_path_factory, request):
    require({"nft": "nftables"})
    with Network(tmp_path_factory.mktemp("site")) as network:
        site = Site(network)
        site.start_servers(request.getfixturevalue("empty_database"))
        site.start_ray()
        yield site


def assert_plain(output):
    for noise in ("Traceback", "INFO", "\x1b", "failed"):
        assert noise not in output, output


def test_a_clean_run_equals_one_on_one_machine(site, one_machine):
    submitted = site.submit_until_both_workers_train("s3://studies/clean")
    for worker in site.workers:
        open_gate(worker)
    output = submitted.finish()
    assert_plain(output)
    assert "does not answer" not in output
    assert site.steps == STEPS
    assert outcome(site.client, "s3://studies/clean", TRACKING) == one_machine


def test_a_study_outlasts_a_lost_head_then_a_cut_worker_a_cut_client_and_a_minute_without_s3(site, one_machine):
    out, steps_before = "s3://studies/faults", site.steps
    submitted = site.submit_until_both_workers_train(out)
    site.head.crash()
    submitted.wait_until_it_says("Ray's head does not answer")
    site.start_ray()
    output = submitted.finish(code=1)
    assert "To go on, submit the study again with the same --out" in output
    assert_plain(output)

    submitted = site.submit_until_both_workers_train(out)
    cut, other = site.workers
    cut.unplug()
    site.client.unplug()
    # The two sleeps are the fault itself: S3 drops packets for half of the time, and refuses them for the rest.
    site.block_s3("drop")
    open_gate(other)
    time.sleep(OUTAGE_SECONDS / 2)
    submitted.wait_until_it_says("Ray's head does not answer")
    site.client.plug_in()
    site.block_s3("reject with tcp reset")
    time.sleep(OUTAGE_SECONDS / 2)
    submitted.wait_until_it_says("Storage does not answer")
    site.unblock_s3()
    output = submitted.finish()
    assert_plain(output)
    for news in (
        "Storage does not answer",
        "Storage is back",
        "head does not answer",
        "head answers again",
        " to run.",
    ):
        assert output.count(news) == 1, output
    assert [line for line in output.splitlines() if "MLflow" in line and not line.startswith("MLflow: ")] == []
    # Each of the three trainings that were lost repeats at most the epoch that it was in.
    assert site.steps - steps_before <= STEPS + 3 * STEPS_IN_AN_EPOCH
    assert outcome(site.client, out, TRACKING) == one_machine
