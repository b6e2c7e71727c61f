"""What only a real GPU can show. Run it with `make test-gpu`."""

import math
import os

import pytest
import torch

import hbf
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from hbf.training.transfer import Losses
from pipeline.cluster.connection import this_machine
from pipeline.cluster.hardware import gpu_problem, inspect_node
from pipeline.jobs import memory
from pipeline.jobs.specs import TrainJob
from pipeline.storage.records import Record
from pipeline.study.setup import Setup
from tests.device.cases import batches, build, label, static_cases
from tests.device.checks import DeviceChecks
from tests.pipeline.support import hbf_command, results, write_study

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.xdist_group("gpu"),
    pytest.mark.skipif(not (torch.cuda.is_available() or os.getenv("HBF_REQUIRE_GPU")), reason="needs a CUDA device"),
]


@pytest.fixture(scope="module")
def device():
    gpu = torch.device("cuda", 0)
    if problem := gpu_problem(gpu):
        pytest.fail(problem, pytrace=False)
    return gpu


class TestCuda(DeviceChecks):
    rounding = 0.01  # CUDA adds up some gradients in any order


def test_the_kernel_check_passes_a_gpu_and_names_a_missing_one(device):
    assert gpu_problem(device) is None
    assert "cannot use" in gpu_problem(torch.device("cuda", torch.cuda.device_count()))


def test_each_gpu_reports_its_memory_from_a_process_of_its_own(device):
    reports = inspect_node(this_machine(), gpus=True).gpus
    assert len(reports) == torch.cuda.device_count()
    assert 0 < reports[0].free_bytes < reports[0].total_bytes == torch.cuda.mem_get_info(device)[1], reports[0].problem


@pytest.mark.parametrize("recipe", ["paper", "fast"])
@pytest.mark.parametrize("case", list(static_cases()), ids=label)
def test_a_step_does_not_wait_for_the_host(device, case, recipe, monkeypatch):
    settings, system, impairments = case
    trainer = Trainer(build(settings, **system).to(device), Training(recipe=recipe, epochs=2), 4)
    epoch = batches(trainer.network, 4, **impairments)
    read_mean = Losses.mean

    def strictly():
        yield epoch[0]  # libraries may wait while they set themselves up
        torch.cuda.set_sync_debug_mode("error")
        yield from epoch[1:]

    def mean_that_may_wait(losses):
        torch.cuda.set_sync_debug_mode("default")
        return read_mean(losses)

    monkeypatch.setattr(Losses, "mean", mean_that_may_wait)
    try:
        assert math.isfinite(trainer.train_epoch(strictly()))
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("settings", [{"name": "paper", "align": True}, {"name": "equivariant"}], ids=str)
def test_a_compiled_step_learns_as_an_eager_one(device, settings):
    def first_step(compiled):
        network = build(settings).to(device)
        recipe = Training(recipe="fast", precision="fp32", compile=compiled)
        loss = Trainer(network, recipe, 1).train_epoch(batches(network, 1))
        return loss, torch.cat([weight.grad.flatten() for weight in network.parameters() if weight.grad is not None])

    loss, gradient = first_step(compiled=False)
    compiled_loss, compiled_gradient = first_step(compiled=True)
    assert compiled_loss == pytest.approx(loss, rel=0.01)
    assert (compiled_gradient - gradient).norm() < 0.05 * gradient.norm()


def test_scoring_is_closer_to_the_cpu_than_tf32_would_be(device):
    network = build({"name": "paper", "width": 0.5}, duplex="tdd")
    channels = hbf.make_channels(network.system, 256)
    on_cpu = hbf.precode(network, channels)[0].digital
    on_gpu = hbf.precode(network.to(device), channels)[0].digital.cpu()
    assert (on_gpu - on_cpu).norm() < 3e-5 * on_cpu.norm()  # TF32 rounds each factor by up to 5e-4


@pytest.mark.parametrize("name", ["paper", "structured", "equivariant"])
def test_the_memory_estimate_covers_the_peak(device, name):
    """The peak is the allocator's. CUDA's own context lies outside it."""
    setup = Setup(network={"name": name}, training={"precision": "fp32"})
    estimate = memory.device_bytes(TrainJob(seed=0, setup=setup, repeat=0))
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_reserved(device)
    network = setup.network.build(setup.system).to(device)
    channels = hbf.make_channels(setup.system, 3 * setup.training.batch_size)
    Trainer(network, setup.training, 3).train_epoch(channels.split(setup.training.batch_size))
    hbf.score(network, channels)
    peak = torch.cuda.max_memory_reserved(device) - before
    assert peak <= estimate - memory.CONTEXT_BYTES, f"{peak:,} bytes at the peak"


@pytest.mark.slow
def test_a_study_trains_on_the_gpu(device, tmp_path):
    out = tmp_path / "out"
    hbf_command("run", write_study(tmp_path, resources={"gpus": 1}), "--out", out, cwd=tmp_path)
    records = [Record.model_validate_json(path.read_bytes()) for path in (out / "records").glob("*.json")]
    assert {record.environment["device"][:4] for record in records if record.history} == {"cuda"}
    assert min(row["sum_rate"] for row in results(out)) > 0
