"""An ordinary slip in a plug-in is refused, warned of, or harmless. None gives a wrong rate."""

import io
import sys
from pathlib import Path

import pytest
import torch

import hbf
from hbf.networks.reloading import lost_in_reloading
from hbf.settings.channel import PARTS
from hbf.settings.network import NETWORKS
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.results.table import results_table
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.study.channel_checks import channel_warnings, examine
from pipeline.study.setup import Condition
from pipeline.workflows.stored_channels import discard_forced_channels, stored_channel_warnings
from tests import own_networks, slips
from tests.pipeline.support import TINY, run_inline, tiny_study, write_study

SYSTEM = hbf.System(**TINY["system"])
CHANNELS = hbf.make_channels(SYSTEM, 64)
QUICK = {"epochs": 1, "batch_size": 16, "progress": False}
ONLY_BASELINES = {"repeats": 0, "baselines": [{}]}


def named(name):
    return f"{slips.__file__}:{name}"


def rates(folder):
    return [row["sum_rate"] for row in results_table(*folder.contents()).to_pylist()]


def trainings(folder):
    return [record for record in folder.contents()[1].values() if record.job.kind == "train"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Attribute", "self.mix"),
        ("NotPersistent", "self.drawn"),
        ("ListOfLayers", "self.layers"),
        ("Started", "self.mix"),
        ("Global", "some of its state"),
    ],
)
def test_a_network_that_would_be_tested_as_another_is_refused_with_its_cause(tmp_path, name, cause):
    with pytest.raises(hbf.InputError, match=rf"study.yaml:\d+: network: {name} gives other rates .* lacks {cause}\."):
        tiny_study(tmp_path, network={"name": named(name)})


def test_state_that_only_training_changes_fails_the_training(tmp_path):
    folder, _ = run_inline(tiny_study(tmp_path, network={"name": named("Annealed")}), tmp_path / "out")
    (record,) = folder.contents()[1].values()
    assert record.status == "failed"
    assert "lacks self.mix" in record.error


def test_plan_finds_that_state_and_the_slips_of_channels(tmp_path, cli):
    study = write_study(tmp_path, network={"name": named("Annealed")}, channel={"model": named("Unseeded")})
    printed = " ".join(cli("plan", study, "--out", tmp_path / "out", code=2).split())
    assert "a job would fail: Annealed gives other rates" in printed
    assert "Unseeded draws other channels each time" in printed


def test_saving_and_loading_such_a_network_warn(tmp_path):
    with pytest.warns(UserWarning, match="lacks self.mix"):
        hbf.save_model(hbf.make_network(SYSTEM, name=named("Attribute")), tmp_path / "model.pt")
    with pytest.warns(UserWarning, match="lacks self.mix"):
        hbf.load_model(tmp_path / "model.pt", trust_plugin=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["Dropout", "Dithers", "DrawsByItsInput", "OwnGenerator", "NoisyCheat", "Buffer"])
def test_randomness_and_harmless_attributes_raise_no_alarm(name):
    network = hbf.make_network(SYSTEM, name=named(name) if name == "Buffer" else f"{own_networks.__file__}:{name}")
    state = torch.get_rng_state()
    hbf.save_model(network, io.BytesIO())
    assert network.training
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS.builtins)
def test_a_trained_built_in_network_passes_the_check_of_plug_ins(name, monkeypatch):
    duplex = "tdd" if name.startswith(("two-phase", "tanh")) else "fdd"
    system = SYSTEM.model_copy(update={"duplex": duplex, "phase_bits": 3})
    network = hbf.make_network(system, name=name, width=0.05)
    Trainer(network, Training(recipe="fast", warmup=0), 1).train_epoch([CHANNELS[:16]])
    monkeypatch.setattr(type(network.settings), "plugin", name)
    assert lost_in_reloading(network) is None
    pilots = network.pilots.forward
    network.pilots.forward = lambda: pilots().flip(-1).conj()  # which shows that the check did run
    assert lost_in_reloading(network)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Right", None),
        ("Constant", None),
        ("FixedSeed", "the same channels from any generator"),
        ("SeededWhenBuilt", "the same channels from any generator"),
        ("SeededOnImport", "the same channels from any generator"),
        ("Unseeded", "other channels each time from one generator"),
        ("FixedSet", "as from a fixed set"),
        ("PathLoss", "every rate will be near 0"),
    ],
)
def test_a_channel_model_gets_one_warning_with_its_true_cause(tmp_path, name, expected):
    found = set(channel_warnings(tiny_study(tmp_path, channel={"model": named(name)}, **ONLY_BASELINES)))
    assert [name in warning and expected in warning for warning in found] == ([True] if expected else [])


@pytest.mark.parametrize("model", PARTS.builtins)
def test_a_built_in_channel_model_passes_the_check_of_plug_ins(model):
    slip, gain = examine(Condition(system=SYSTEM, channel={"model": model}))
    assert slip is None
    assert 0 < abs(gain - 1) < 0.2  # exactly 1 would mean that nothing was drawn


def test_a_model_is_not_tested_on_its_training_channels(tmp_path):
    mixture = {"model": "mixture", "of": [{"model": "sparse"}, {"model": named("FixedSeed")}]}
    with pytest.raises(hbf.InputError, match="channel: The channel model FixedSeed draws the same"):
        tiny_study(tmp_path, channel=mixture)


def test_the_splits_of_a_model_on_numpys_global_generator_differ(tmp_path):
    run_inline(tiny_study(tmp_path, channel={"model": named("Unseeded")}), tmp_path / "out")
    assert len({path.read_bytes() for path in tmp_path.glob("out/_shards/*/*")}) == 3


@pytest.mark.slow
def test_force_draws_the_channels_of_an_edited_file_anew(tmp_path):
    gains, out = tmp_path / "gain.txt", tmp_path / "out"
    shards = Store.at(out / "_shards")
    channel = {"model": named("FromFile"), "gains": str(gains)}
    gains.write_text("1")
    study = tiny_study(tmp_path, channel=channel, repeats=2)
    folder, _ = run_inline(study, out)
    before = rates(folder)
    assert stored_channel_warnings(study, preview(study, folder), shards) == []

    gains.write_text("0.3")
    some = preview(study, folder, [next(iter(trainings(folder))).key])
    assert "FromFile now draws other channels" in stored_channel_warnings(study, some, shards)[0]
    discard_forced_channels(study, some, shards)
    assert len(list(out.glob("_shards/*/*"))) == 4  # the results that stay are on these

    everything = preview(study, folder, ["*"])
    assert stored_channel_warnings(study, everything, shards) == []
    discard_forced_channels(study, everything, shards)
    assert rates(run_inline(study, out, ["*"])[0]) == rates(run_inline(study, tmp_path / "new")[0]) != before


def test_a_digest_in_the_settings_puts_a_file_in_the_key(tmp_path):
    def keys(gain):
        (tmp_path / "gain.txt").write_text(gain)
        channel = {"model": named("FileInKey"), "gains": str(tmp_path / "gain.txt")}
        return [job.key for job in run_inline(tiny_study(tmp_path, channel=channel, **ONLY_BASELINES), tmp_path)[1]]

    assert len({*keys("1"), *keys("0.3")}) == 2
    assert keys("1") == []


@pytest.mark.parametrize("dense", [True, False])
def test_edits_in_place_reach_neither_the_scorer_nor_the_caller(dense):
    given = CHANNELS.dense().numpy().copy() if dense else CHANNELS[:]
    kept = CHANNELS.dense().clone()
    method = hbf.make_baseline(SYSTEM, name=named("InPlace"))
    method.calibrate(given)
    right = hbf.score(hbf.make_baseline(SYSTEM, name=named("Matched")), kept)
    torch.testing.assert_close(hbf.score(method, given).rates, right.rates)
    assert torch.equal(torch.from_numpy(given) if dense else given.dense(), kept)


def test_a_method_cannot_silence_the_noise_of_its_pilots():
    network = hbf.make_network(SYSTEM, width=0.02)
    plain, edited = (hbf.Link(network, CHANNELS, torch.Generator()) for _ in range(2))
    edited.noise.zero_()
    assert torch.equal(plain.sound(network.pilots()), edited.sound(network.pilots()))


def test_edits_in_place_do_not_change_a_training():
    h = CHANNELS.dense().clone()
    scores = [hbf.train(hbf.make_network(SYSTEM, name=named(name)), h, **QUICK) for name in ("Mixing", "Scribbles")]
    assert torch.equal(scores[0][0].rates, scores[1][0].rates)
    assert torch.equal(h, CHANNELS.dense())


def test_a_network_that_draws_from_numpy_repeats_also_when_it_is_resumed(tmp_path):
    study = tiny_study(tmp_path, network={"name": named("FromNumPy")})
    whole, (job, _) = run_inline(study, tmp_path / "whole")
    out = Store.at(tmp_path / "resumed")
    assert len(next(execute(job.new_record(), Context(out, out / "_shards", torch.device("cpu")))).history) == 1
    assert Folder(out).has_checkpoint(job.key)
    resumed, _ = run_inline(study, out.uri)
    assert trainings(resumed)[0].weights == trainings(whole)[0].weights
    first, second = (hbf.make_network(SYSTEM, name=named("FromNumPy")).feedback.weight for _ in range(2))
    assert torch.equal(first, second)


def test_a_job_leaves_nothing_behind_for_the_next(tmp_path):
    (tmp_path / "net.py").write_text(f"{Path(slips.__file__).read_text()}\ntorch.set_default_dtype(torch.float64)")
    study = tiny_study(tmp_path, network={"name": "net.py:Untidy"}, repeats=2)
    finders = list(sys.meta_path)
    folder, _ = run_inline(study, tmp_path / "out")
    assert torch.get_default_dtype() == torch.float32
    assert torch.get_float32_matmul_precision() == "highest"
    assert not torch.are_deterministic_algorithms_enabled()
    assert not [name for name in sys.modules if name.startswith("hbf_plugin") and "_copy" in name]
    assert [finder for finder in sys.meta_path if hasattr(finder, "package") and finder not in finders] == []
    first, second = (record.history[0].loss for record in trainings(folder))
    assert abs(first - second) < 2  # it would be 4 if the second had gone on from the first one's count


def test_a_stage_can_freeze_a_parameter_of_the_network_itself(tmp_path):
    stages = [{"name": "tuned", "freeze": ["table"], "set": {"training.learning_rate": 0.01}}]
    folder, _ = run_inline(tiny_study(tmp_path, network={"name": named("Table")}, stages=stages), tmp_path / "out")
    (tuned,) = (record for record in trainings(folder) if record.job.parent)
    before, after = (torch.load(tmp_path / f"out/models/{key}.pt")["weights"] for key in (tuned.job.parent, tuned.key))
    assert torch.equal(before["table"], after["table"])
    assert not torch.equal(before["pilots.phase"], after["pilots.phase"])
    with pytest.raises(hbf.InputError, match="every part is frozen"):
        tiny_study(
            tmp_path,
            network={"name": named("Buffer")},
            stages=[{"name": "tuned", "freeze": ["pilots", "feedback", "precoder"]}],
        )


def test_a_part_that_is_frozen_by_hand_keeps_its_batch_statistics():
    network = hbf.make_network(SYSTEM, width=0.02)
    before = {name: value.clone() for name, value in network.state_dict().items()}
    network.feedback.requires_grad_(False)
    hbf.train(network, CHANNELS, **QUICK)
    moved = {name for name, value in network.state_dict().items() if not torch.equal(value, before[name])}
    assert {name.partition(".")[0] for name in moved} == {"pilots", "precoder"}
    assert any(name.endswith("running_mean") for name in moved)


@pytest.mark.filterwarnings("error")
def test_training_channels_among_the_validation_channels_are_warned_of():
    hbf.train(hbf.make_network(SYSTEM, width=0.02), CHANNELS[:48], CHANNELS[48:], **QUICK)
    with pytest.warns(UserWarning, match="are training channels too"):
        hbf.train(hbf.make_network(SYSTEM, width=0.02), CHANNELS, CHANNELS[48:], **QUICK)
