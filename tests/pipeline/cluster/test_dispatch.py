"""Sizes, packing and the fate of jobs, on simulated nodes: no Ray and no GPU."""

import sys
from collections import Counter

import pytest
import torch

import hbf
from hbf.settings.network import Paper
from pipeline.cluster.dispatch import RESTARTS, Dispatcher
from pipeline.cluster.hardware import GpuReport, NodeReport, gpu_problem, inspect_gpu, run_kernel
from pipeline.cluster.packing import Packing, choose_packing, memory_cap, memory_warning, takes_every_cpu
from pipeline.cluster.sizes import Gpu, Node, Size, place
from pipeline.jobs import memory
from pipeline.jobs.specs import TrainJob
from pipeline.schedule.preview import preview
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder
from pipeline.storage.records import Epoch
from pipeline.storage.store import Store
from pipeline.study.schema import Resources
from pipeline.study.setup import Setup
from pipeline.workflows.plan import describe_packing
from pipeline.workflows.run import auto_precision
from tests.pipeline.support import TINY, run_inline, tiny_study, write_study

GB = 10**9
START_TICKS = 3


def node(cpus, gpus=0):
    return Node("id", "host", cpus, gpus)


def gpu_report(cpus, gpus, name="id", problem=None, has_cuda=True):
    reports = tuple(GpuReport(Gpu(name, str(index), name), problem, 16 * GB, 16 * GB) for index in range(gpus))
    return NodeReport(Node(name, name, cpus, gpus), False, has_cuda, reports)


FRESH = TINY["data"] | {"fresh": True}
"""So that the repeats do not each wait for training shards of their own."""


def epochs(count):
    return [Epoch(epoch=count, loss=0, validation=0, validation_ci95=0, objective=0, seconds=0, time=0)]


class Simulation:
    """In each tick, a worker that is up ends its job. One that is placed is up after START_TICKS."""

    def __init__(self, folder, reports, *, elastic=False, **sections):
        study = tiny_study(folder, **sections)
        self.scheduler = Scheduler(study, Folder(Store.at(folder / "out")))
        self.scheduler.start()
        self.packing, _ = choose_packing(study.resources, reports or [NodeReport(node(1), False)], trainings=100)
        self.dispatcher = Dispatcher(self.scheduler, self.packing, elastic=elastic)
        self.nodes = [report.node for report in reports]
        self.slots = self.dispatcher.pool.slots
        self.ages = Counter()
        self.running = {}
        self.log = []
        """(tick, worker, job, the worker's size, whether on its GPU)."""
        self.ticks = 0

    def tick(self, outcome=lambda job, size: {}):
        self.ticks += 1
        dispatcher = self.dispatcher
        dispatcher.see_nodes(self.nodes)
        while dispatcher.start_worker(f"{self.ticks}-{len(self.slots)}"):
            pass
        while name := dispatcher.pool.to_cancel():
            dispatcher.forget_worker(name)
        for name, slot in list(self.slots.items()):
            placed = Counter(other.size for key, other in self.slots.items() if self.ages[key] or key == name)
            if self.ages[name] or place(placed, self.nodes) == placed:
                self.ages[name] += 1
            if self.ages[name] == START_TICKS:
                dispatcher.worker_is_up(name)
            if slot.up:
                self._step(name, slot, outcome)

    def _step(self, name, slot, outcome):
        if record := self.running.pop(name, None):
            ended = {"status": "complete", "history": epochs(1)} | outcome(slot.job, slot.size)
            assert self.dispatcher.receive(name, record.model_copy(update=ended))
        if self.dispatcher.should_end(name):
            self.dispatcher.forget_worker(name)
        elif assignment := self.dispatcher.assign(name):
            self.running[name] = assignment.record
            self.log.append((self.ticks, name, slot.job, slot.size, assignment.on_gpu))

    def finish(self, **options):
        while not self.scheduler.finished:
            assert self.ticks < 300
            self.tick(**options)
        return self

    def most_at_once(self, kind):
        return max(Counter(tick for tick, _, job, *_ in self.log if job.kind == kind).values())


@pytest.mark.parametrize(
    ("cpus", "gpus", "fitting"), [(1, 0, 8), (3, 0, 2), (0.1, 0, 80), (1, 1, 2), (1, 0.4, 4), (2, 0.25, 4), (9, 0, 0)]
)
def test_a_fraction_of_a_gpu_does_not_span_two(cpus, gpus, fitting):
    assert node(8, 2).capacity(Size(gpus, cpus)) == fitting


@pytest.mark.slow
@pytest.mark.parametrize("slots", [2, 8])
@pytest.mark.parametrize("searched", [False, True])
def test_every_slot_gets_its_share_of_short_jobs(tmp_path, slots, searched):
    search = {"trials": 48, "sampler": "random", "space": {"training.learning_rate": {"min": 1e-4, "max": 1e-1}}}
    sections = {"search": search} if searched else {"repeats": 24}
    run = Simulation(tmp_path, [NodeReport(node(slots), False)], **sections).finish()
    jobs = Counter(worker for _, worker, *_ in run.log)
    assert len(jobs) == slots
    assert max(jobs.values()) <= len(run.log) / slots + 3


def test_auto_packs_small_trainings_onto_a_gpu_and_leaves_shards_and_baselines_off_it(tmp_path):
    run = Simulation(tmp_path, [gpu_report(8, 1)], repeats=24, data=FRESH, baselines=[{}]).finish()
    assert run.most_at_once("train") == 8
    on_gpu = {(job.kind, bool(getattr(job, "baseline", None)), gpu) for _, _, job, _, gpu in run.log}
    assert on_gpu == {("shards", False, False), ("train", False, True), ("score", False, True), ("score", True, False)}


def test_a_node_with_one_cpu_does_all_kinds_of_job(tmp_path):
    run = Simulation(tmp_path, [gpu_report(1, 1)], repeats=3, baselines=[{}]).finish()
    assert Counter(run.scheduler.statuses.values()) == {"complete": 7}


def test_large_and_small_trainings_each_get_their_share(tmp_path, monkeypatch):
    def needed(job):
        return (12 if (getattr(job, "network", None) or job.setup.network).width > 0.02 else 1) * GB

    monkeypatch.setattr("pipeline.cluster.packing.device_bytes", needed)
    run = Simulation(tmp_path, [gpu_report(8, 2)], repeats=16, grid={"network.width": [0.02, 0.03]}).finish()
    assert {size.gpus for _, _, job, size, gpu in run.log if gpu and needed(job) > GB} == {1}
    assert len(run.scheduler.statuses) == 64
    trainings = [job for _, _, job, *_ in run.log if job.kind == "train"]
    assert list(describe_packing(trainings, run.packing, node(8, 2)))[:2] == [
        "Packing: 16 trainings with 1 CPU and 0.25 GPU each, 8 at a time.",
        "Packing: 16 trainings with 1 CPU and 1 GPU each, 2 at a time.",
    ]


@pytest.mark.parametrize(("needed", "status"), [(0.5, "complete"), (2, "failed")])
def test_a_job_that_runs_out_of_memory_gets_a_larger_share_while_there_is_one(tmp_path, needed, status):
    def outcome(job, size):
        return {"status": "failed", "fault": "memory"} if job.kind == "train" and size.gpus < needed else {}

    run = Simulation(tmp_path, [gpu_report(8, 1)], repeats=12).finish(outcome=outcome)
    assert set(run.scheduler.statuses.values()) == {status}
    assert max(size.gpus for _, _, job, size, _ in run.log if job.kind == "train") == min(1, needed)


def test_a_gpu_that_others_use_is_packed_by_what_is_free(monkeypatch):
    monkeypatch.setattr("pipeline.cluster.hardware.gpu_problem", lambda device: None)
    monkeypatch.setattr("pipeline.cluster.hardware.native_bf16", lambda device: False)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (3 * GB, 24 * GB))
    report = NodeReport(node(8, 1), False, True, (inspect_gpu(Gpu("id", "0")),))
    packing, _ = choose_packing(Resources(), [report], trainings=100)
    job = TrainJob(seed=0, setup=Setup(system=TINY["system"], network=TINY["network"]), repeat=0)
    jobs = packing.jobs_per_gpu(job)
    cap = 24 * GB * memory_cap(packing.size_of(job).gpus, 3 * GB, 24 * GB)
    assert jobs == 4
    assert cap >= memory.device_bytes(job) - memory.CONTEXT_BYTES
    assert jobs * (cap + memory.CONTEXT_BYTES) < 3 * GB


@pytest.mark.parametrize("room", [2, 0])
def test_workers_that_find_no_gpu_memory_to_start_are_followed_by_fewer(tmp_path, room):
    run = Simulation(tmp_path, [gpu_report(8, 1)], repeats=12, data=FRESH)

    def finish():
        while not run.scheduler.finished:
            run.tick()
            starting = [name for name, slot in run.slots.items() if slot.size.gpus and not slot.up]
            for name in starting:
                if run.slots[name].size.gpus * room < 1:
                    report = GpuReport(Gpu("id", "0"), "torch cannot use the GPU: CUDA error: out of memory")
                    run.dispatcher.worker_is_up(name, report.gpu, report)
                    assert run.dispatcher.should_end(name)
                    run.dispatcher.forget_worker(name)

    if room:
        finish()
        assert set(run.scheduler.statuses.values()) == {"complete"}
        assert {size.gpus for _, _, job, size, _ in run.log if job.kind == "train"} == {0.5}
    else:
        with pytest.raises(hbf.HbfError, match="without the GPUs that are left out"):
            finish()


def test_a_worker_with_a_gpu_error_takes_no_other_job(tmp_path):
    def outcome(job, size):
        return {"status": "failed", "fault": "device"} if job.kind == "train" else {}

    run = Simulation(tmp_path, [gpu_report(1, 1)], repeats=3).finish(outcome=outcome)
    assert len({worker for _, worker, job, *_ in run.log if job.kind == "train"}) == 3 * (1 + RESTARTS)
    assert list(run.scheduler.statuses.values()) == ["failed"] * 3


@pytest.mark.parametrize(("progress", "status"), [(True, "complete"), (False, "failed")])
def test_a_job_survives_any_number_of_preemptions_while_it_gains_epochs(tmp_path, progress, status):
    run = Simulation(tmp_path, [NodeReport(node(1), False)])
    for attempt in range(1, 11):
        while not run.scheduler.finished and not any(record.job.setup for record in run.running.values()):
            run.tick()
        if run.running:
            name, record = run.running.popitem()
            run.dispatcher.receive(name, record.model_copy(update={"history": epochs(attempt if progress else 1)}))
            run.dispatcher.worker_died(name, "Failure\nThe actor died because its node has died.")
    assert next(iter(run.finish().scheduler.statuses.values())) == status
    if not progress:
        assert run.scheduler.take_news()[-1].record.error.endswith("its node has died.")


def test_workers_that_cannot_start_end_the_run_with_their_cause(tmp_path):
    run = Simulation(tmp_path, [NodeReport(node(3), False)], repeats=3)
    run.tick()
    *first, last = run.slots
    for name in first:
        run.dispatcher.worker_died(name, "Traceback\nModuleNotFoundError: No module named 'scipy'\n")
    with pytest.raises(hbf.HbfError, match="could not start: ModuleNotFoundError: No module named 'scipy'"):
        run.dispatcher.worker_died(last, "Traceback\nModuleNotFoundError: No module named 'scipy'\n")


def test_an_elastic_cluster_is_asked_for_what_the_queue_needs_and_gets_it_back(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.cluster.pool.IDLE_SECONDS", 0)
    run = Simulation(tmp_path, [], elastic=True, repeats=20, data=FRESH)
    run.tick()
    assert 20 <= len(run.slots) <= 23  # the trainings and their shards
    run.nodes = [node(4)]
    while not run.scheduler.finished:
        run.tick()
        assert len(run.slots) <= max(4, len(run.scheduler.queue.open) + 4)
    for _ in range(3):
        run.tick()
    assert run.slots == {}


@pytest.mark.parametrize(
    ("resources", "jobs", "gpus", "expected"),
    [({}, 4, 0, True), ({}, 3, 0, False), ({"cpus": 2}, 9, 0, False), ({}, 9, 1, False), ({"gpus": 0}, 9, 1, True)],
)
def test_only_workers_that_a_run_will_use_are_prepared(resources, jobs, gpus, expected):
    assert takes_every_cpu(Resources(**resources), jobs, Node("id", "host", 4, gpus)) == expected


def test_shares_are_large_enough_to_reach_every_gpu():
    resources = Resources()
    assert choose_packing(resources, [gpu_report(8, 2)], trainings=100)[0].most_per_gpu == 4
    assert choose_packing(resources, [gpu_report(64, 4)], trainings=4)[0].most_per_gpu == 1


@pytest.mark.parametrize(
    ("gpus", "has_cuda", "working", "outcome"),
    [
        ("auto", True, 0, "warning"),
        ("auto", True, 1, "warning"),
        (1, True, 0, "error"),
        (0.5, True, 1, "warning"),
        (1, False, 0, "warning"),
        (0, True, 0, "nothing"),
    ],
)
def test_a_gpu_that_does_not_work_is_never_passed_over_in_silence(gpus, has_cuda, working, outcome):
    broken = gpu_report(4, 1, "old", "no kernel image", has_cuda)
    arguments = (Resources(gpus=gpus), [*[gpu_report(4, 1)] * working, broken], 1)
    if outcome == "error":
        with pytest.raises(hbf.InputError, match="GPU 0 of old is left out: no kernel image"):
            choose_packing(*arguments)
    else:
        assert ["no kernel image" in warning for warning in choose_packing(*arguments)[1]] == [True] * (
            outcome == "warning"
        )


def test_the_check_of_a_gpu_runs_a_kernel_and_passes_on_what_torch_says(monkeypatch):
    def fail(device):
        run_kernel(torch.device("cpu"))
        raise RuntimeError("CUDA error: no kernel image is available\nfor execution on the device")

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr("pipeline.cluster.hardware.run_kernel", fail)
    problem, advice = gpu_problem(torch.device("cuda:1")).splitlines()
    assert problem.endswith("CUDA error: no kernel image is available for execution on the device")
    assert "make setup TORCH_INDEX_URL=" in advice
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "CUDA" not in gpu_problem(torch.device("cuda:0"))


def test_measured_memory_predicts_what_a_large_batch_keeps():
    setup = Setup(system=TINY["system"], network=Paper(width=0.1), training={"batch_size": 512})
    network = setup.network.build(setup.system)
    weights = sum(tensor.nbytes for tensor in network.state_dict().values())
    estimate = memory.device_bytes(TrainJob(seed=0, setup=setup, repeat=0)) - memory.CONTEXT_BYTES
    activations = (estimate - memory.WEIGHT_COPIES * weights) / memory.WORKING_FACTOR
    assert activations == pytest.approx(memory.kept_bytes(network, 512) - weights, rel=0.1)


@pytest.mark.parametrize(
    ("cpus", "gigabytes", "trainings", "advice"),
    [(2, 20, 9, "resources.cpus=2."), (16, 7, 9, "resources.cpus=6."), (2, 30, 1, "batch_size."), (16, 7, 3, None)],
)
def test_a_plan_warns_of_more_trainings_than_the_memory_holds(monkeypatch, cpus, gigabytes, trainings, advice):
    monkeypatch.setattr("pipeline.cluster.packing.get_system_memory", lambda: 24 * GB)
    warning = memory_warning(gigabytes * GB + memory.CONTEXT_BYTES, trainings, Packing(1, 0), node(cpus))
    assert warning.endswith(advice) if advice else warning is None


def test_auto_precision_is_the_same_for_every_training_of_a_study(tmp_path):
    study = tiny_study(tmp_path, training=TINY["training"] | {"precision": "auto"})
    folder = Folder(Store.at(tmp_path))
    modern, old = NodeReport(node(2), cpu_bf16=True), NodeReport(node(2), cpu_bf16=False)
    assert auto_precision(preview(study, folder), Packing(1, 0), [modern]) == "bf16"
    assert auto_precision(preview(study, folder), Packing(1, 0), [modern, old]) == "fp32"
    _, (training, _) = run_inline(study, tmp_path)
    assert folder.record(training.key).environment["precision"] == "fp32", "the network is small"
    assert {auto_precision(preview(study, folder), Packing(1, 0), [report]) for report in (modern, old)} == {"fp32"}


def test_plan_shows_the_packing_and_refuses_what_a_run_would(tmp_path, cli):
    command = ["plan", write_study(tmp_path), "--out", tmp_path / "out", "--no-probe"]
    assert "jobs at a time here, with 1 CPU and 0 GPU each" in cli(*command, "--set", "resources.gpus=0")
    assert "a job needs 1000 CPU" in cli(*command, "--set", "resources.cpus=1000", code=2)
