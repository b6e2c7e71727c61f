"""GPUs that are busy, broken or exclusive, on a simulated server."""

import math
import os
import pickle
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import pytest
import torch

import hbf
from hbf.settings.importer import PREFIX
from pipeline.cluster.apart import call_apart
from pipeline.cluster.dispatch import Dispatcher
from pipeline.cluster.hardware import GpuReport, NodeReport, inspect_node
from pipeline.cluster.packing import choose_packing
from pipeline.cluster.roster import Roster
from pipeline.cluster.sizes import Gpu, Node
from pipeline.jobs.memory import CONTEXT_BYTES
from pipeline.jobs.specs import TrainJob
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.storage.workspace import Workspace
from pipeline.study.schema import Resources
from pipeline.study.setup import Setup
from pipeline.workflows.probe import Probe, rough_seconds
from pipeline.workflows.reproduce import repeat
from tests.device.cases import PLUGIN
from tests.pipeline.cluster.test_dispatch import FRESH, GB, epochs
from tests.pipeline.support import ROOT, run_inline, tiny_study

TOTAL = 40 * GB
TAKEN = "CUDA error: CUDA-capable device(s) is/are busy or unavailable"
NO_MEMORY = "CUDA error: out of memory"
BROKEN = "CUDA error: uncorrectable ECC error encountered"


@dataclass
class Card:
    """A GPU as other people have left it."""

    free: float = TOTAL
    problem: str | None = None
    exclusive: bool = False


class Server:
    """As in Ray, a worker gets the first GPU with room, however busy. A training takes 5 ticks, and a fault 1."""

    def __init__(self, folder, cards, *, cpus=32, gpus="auto", needed=GB, fenced=True):
        self.cards, self.needed = cards, needed
        self.node = Node("id", "lab", cpus, len(cards))
        study = tiny_study(folder, repeats=24, data=FRESH, resources={"gpus": gpus})
        self.scheduler = Scheduler(study, Folder(Store.at(folder / "out")))
        self.scheduler.start()
        self.workers = {}
        """The GPU, the size, and whether it holds memory there."""
        reports = tuple(self._report(index) for index in range(len(cards)))
        packing, self.said = choose_packing(study.resources, [NodeReport(self.node, False, True, reports)], 24)
        self.dispatcher = Dispatcher(self.scheduler, packing, elastic=False)
        self.fenced = {int(gpu.id) for gpu in packing.roster.left_out} if fenced else set()
        self.running = {}
        self.trained_on = Counter()
        self.most_at_once = Counter()

    def _report(self, index):
        card = self.cards[index]
        is_taken = card.exclusive and any(gpu == index and holds for gpu, _, holds in self.workers.values())
        problem = card.problem or (TAKEN if is_taken else NO_MEMORY if card.free < CONTEXT_BYTES else None)
        gpu = Gpu("id", str(index), "lab")
        return GpuReport(gpu, problem) if problem else GpuReport(gpu, None, card.free, TOTAL)

    def _place(self, name, size):
        booked = Counter()
        for index, other, _ in self.workers.values():
            booked[index] += other.gpus
        rooms = [i for i in range(len(self.cards)) if i not in self.fenced and booked[i] + size.gpus <= 1.0001]
        if sum(other.cpus for _, other, _ in self.workers.values()) + size.cpus > self.node.cpus:
            return
        if not size.gpus:
            self.workers[name] = None, size, False
            self.dispatcher.worker_is_up(name)
        elif rooms:
            report = self._report(rooms[0])
            opens = report.gpu not in self.dispatcher.roster.left_out
            self.workers[name] = rooms[0], size, opens and not report.problem
            self.dispatcher.worker_is_up(name, report.gpu, report if opens else None)

    def _step(self, name, slot, tick):
        index = self.workers[name][0]
        if name in self.running:
            record, due, on_gpu = self.running[name]
            card = self.cards[index] if on_gpu else Card()
            fault = "device" if card.problem else "memory" if card.free < self.needed else None
            if tick < due and not fault:
                return
            del self.running[name]
            self.trained_on[index] += slot.job.kind == "train" and not fault
            ended = {"status": "failed", "fault": fault} if fault else {"status": "complete", "history": epochs(1)}
            self.dispatcher.receive(name, record.model_copy(update=ended), card.free)
        if self.dispatcher.should_end(name):
            self.dispatcher.forget_worker(name)
            del self.workers[name]
        elif assignment := self.dispatcher.assign(name):
            self.running[name] = assignment.record, tick + (5 if slot.job.kind == "train" else 1), assignment.on_gpu

    def run(self, later=lambda cards: None):
        """`later` changes the cards while the first trainings run."""
        dispatcher = self.dispatcher
        for tick in range(1000):
            if self.scheduler.finished:
                break
            if tick == 4:
                later(self.cards)
            dispatcher.see_nodes([self.node])
            while dispatcher.start_worker(f"{tick}-{len(dispatcher.pool.slots)}"):
                pass
            while name := dispatcher.pool.to_cancel():
                dispatcher.forget_worker(name)
            for name, slot in list(dispatcher.pool.slots.items()):
                self._step(name, slot, tick) if slot.up else self._place(name, slot.size)
            self.most_at_once |= Counter(self.workers[name][0] for name, job in self.running.items() if job[2])
        self.said += dispatcher.warnings
        self.trained_on = +self.trained_on
        return Counter(self.scheduler.statuses.values())


ALL_DONE = {"complete": 48}


@pytest.mark.parametrize(
    ("card", "reason", "gpus", "fenced"),
    [
        (Card(free=0.7 * GB), "only 0.7 GB of memory is free.", "auto", True),
        (Card(free=15 * GB), "only 15.0 GB of memory is free.", "auto", False),
        (Card(free=0.1 * GB), NO_MEMORY, 0.5, True),
        (Card(problem=TAKEN), TAKEN, 1, False),
    ],
)
def test_with_one_of_four_gpus_unfit_all_24_trainings_finish_on_the_others(tmp_path, card, reason, gpus, fenced):
    """Without a fence, as when another Ray job has booked a part of that GPU, idle workers keep the rest."""
    server = Server(tmp_path, [card, Card(), Card(), Card()], gpus=gpus, fenced=fenced)
    assert server.run() == ALL_DONE
    assert server.trained_on == {1: 8, 2: 8, 3: 8}
    assert server.said == [f"GPU 0 of lab is left out: {reason}"]


@pytest.mark.parametrize(
    ("card", "reason", "gpus"),
    [
        (Card(free=0.7 * GB), "only 0.7 GB of memory is free.", "auto"),
        (Card(free=0.1 * GB), "only 0.1 GB of memory is free.", 0.5),
        (Card(problem=BROKEN), BROKEN, "auto"),
    ],
)
def test_a_gpu_that_fills_up_or_breaks_later_costs_no_job_and_is_given_back(tmp_path, card, reason, gpus):
    server = Server(tmp_path, [Card() for _ in range(4)], cpus=16, gpus=gpus)
    assert server.run(lambda cards: cards.__setitem__(0, card)) == ALL_DONE
    assert set(server.trained_on) == {1, 2, 3}
    assert server.said == [f"GPU 0 of lab is left out: {reason}"]
    assert not any(gpu == 0 and holds for gpu, _, holds in server.workers.values())
    assert {slot.size.gpus for slot in server.dispatcher.pool.slots.values()} <= {0, 0.25 if gpus == "auto" else gpus}


def test_a_job_that_fits_only_the_freer_gpus_ends_on_one_of_those(tmp_path):
    server = Server(tmp_path, [Card(free=25 * GB), Card()], cpus=2, needed=30 * GB)
    assert server.run() == ALL_DONE
    assert server.trained_on == {1: 24}


def test_a_job_that_is_too_large_for_any_gpu_costs_no_gpu(tmp_path):
    server = Server(tmp_path, [Card(), Card()], cpus=4, needed=2 * TOTAL)
    assert server.run() == {"failed": 24}
    assert server.said == []


@pytest.mark.parametrize("gpus", ["auto", 0.25])
def test_an_exclusive_gpu_takes_one_job_at_a_time(tmp_path, gpus):
    server = Server(tmp_path, [Card(exclusive=True), Card(exclusive=True)], cpus=8, gpus=gpus)
    assert server.run() == ALL_DONE
    assert server.most_at_once == {0: 1, 1: 1}
    assert server.said == ["GPU 0 of lab takes one process at a time, so each job gets a whole GPU."]


@pytest.mark.parametrize("card", [Card(free=0.7 * GB), Card(free=0.1 * GB), Card(problem=BROKEN)], ids=repr)
def test_when_the_last_gpu_is_lost_the_run_stops_and_no_job_has_failed(tmp_path, card):
    server = Server(tmp_path, [Card()], cpus=8)
    with pytest.raises(hbf.HbfError, match="run the same command once one is free"):
        server.run(lambda cards: cards.__setitem__(0, card))
    assert "failed" not in server.scheduler.statuses.values()


def test_gpus_are_not_busy_for_being_small_or_all_alike():
    def left_out(*sizes):
        gpus = tuple(GpuReport(Gpu("id", str(i)), None, free * GB, total * GB) for i, (free, total) in enumerate(sizes))
        packing, _ = choose_packing(Resources(), [NodeReport(Node("id", "", 8, len(gpus)), False, True, gpus)], 1)
        return [gpu.id for gpu in packing.roster.left_out]

    assert left_out((15, 16), (79, 80)) == left_out((10, 80), (12, 80)) == []
    assert left_out((79, 80), (7, 16), (39, 80), (41, 80)) == ["1", "2"]


def test_a_call_apart_sees_one_gpu_and_its_crash_or_hang_is_an_error(monkeypatch):
    assert call_apart("3", partial(os.getenv, "CUDA_VISIBLE_DEVICES")) == "3"
    with pytest.raises(hbf.HbfError, match=r"ended with code 1\. ValueError: invalid literal"):
        call_apart("0", partial(int, "x"))
    monkeypatch.setattr("pipeline.cluster.apart.TIMEOUT_SECONDS", 0.1)
    with pytest.raises(hbf.HbfError, match="did not answer"):
        call_apart("0", partial(time.sleep, 600))


def test_each_visible_gpu_is_checked_in_a_process_of_its_own(monkeypatch):
    def answer(gpu_id, call):
        if gpu_id == "5":
            raise hbf.HbfError("it hangs")
        return GpuReport(*call.args, free_bytes=TOTAL, total_bytes=TOTAL)

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,2")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr("pipeline.cluster.hardware.call_apart", answer)
    node = Node("id", "lab", 8, 2)
    packing, warnings = choose_packing(Resources(), [inspect_node(node, gpus=True)], 1)
    assert warnings == ["GPU 5 of lab is left out: it hangs"]
    assert packing.roster.freest_device(node) == torch.device("cuda", 1)
    assert packing.roster.remaining(node) == replace(node, gpus=1)


def test_the_driver_times_a_long_run_on_the_freest_gpu_in_another_process(tmp_path, monkeypatch):
    def apart(gpu_id, call):
        asked.append(gpu_id)
        assert PREFIX.encode() not in pickle.dumps(call), "another process cannot import a plug-in's classes"
        return pickle.loads(pickle.dumps(call))()

    asked = []
    reports = [GpuReport(Gpu("", str(index)), None, free * GB, TOTAL) for index, free in enumerate((1, 30, 40))]
    monkeypatch.setattr(Roster, "of", lambda node: Roster(reports))
    monkeypatch.setattr("pipeline.workflows.probe.call_apart", apart)
    monkeypatch.setattr(Probe, "seconds", lambda probe, job: 100 if probe._device.type == "cuda" else 1000)
    study = tiny_study(tmp_path, network={"name": f"{ROOT}/{PLUGIN}"})
    workspace = Workspace.choose("study", str(tmp_path), None, None)
    work = [(TrainJob(seed=0, setup=Setup(network=study.network), repeat=0), 6)]
    assert rough_seconds(study, workspace, Node("", "", 8, 3), work, math.inf) == 6 * 100 / 2
    for index, report in enumerate(reports):
        reports[index] = replace(report, problem="no kernel image")
    assert rough_seconds(study, workspace, Node("", "", 8, 3), work, math.inf) == 6 * 1000 / 8
    assert asked == ["2"]


def test_a_job_of_a_gpu_that_does_not_repeat_is_explained(tmp_path):
    folder, (training, _) = run_inline(tiny_study(tmp_path), tmp_path)
    record = folder.record(training.key)
    record.environment["device"] = "cuda:0"
    record.best.validation += 1e-6
    assert "ran on a GPU, which adds in no fixed order" in repeat(folder, record, trust_plugin=False)[1][0]
