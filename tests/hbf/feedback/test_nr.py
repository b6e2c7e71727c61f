"""The NR codebooks, against the formulas of TS 38.214 and TS 38.212."""

import itertools
import math

import numpy as np
import pytest
import torch

import hbf
from hbf.feedback import nr_report
from hbf.feedback.nr_etype2 import choose_report
from hbf.feedback.nr_type1 import Type1Feedback
from hbf.feedback.quantizers import unpack
from hbf.settings.baseline import Classical
from hbf.settings.nr import Layout

LAYOUTS = [
    Layout.largest((4, 2), 1, 3),
    Layout.largest((8, 1), 4, 13),
    Layout.largest((4, 3), 5, 18),
    Layout.largest((4, 4), 8, 26),
    Layout.largest((2, 4), 6, 32),
]


def plain_beam(along_y, along_z, array):
    grid = [4 * side if side > 1 else 1 for side in array]
    first = np.exp(2j * np.pi * along_y * np.arange(array[0]) / grid[0])
    return np.kron(first, np.exp(2j * np.pi * along_z * np.arange(array[1]) / grid[1]))


def plain_subset(index, size, count):
    """The standard numbers subsets in reverse lexicographic order."""
    before = math.comb(size, count) - 1 - index
    members = []
    for member in range(size):
        starting_here = math.comb(size - 1 - member, count - 1 - len(members)) if len(members) < count else 0
        if before < starting_here:
            members.append(member)
        else:
            before -= starting_here
    return members


def plain_precoders(bits, layout):
    """One user's precoders from its bits, one coefficient at a time."""
    stream = iter(bits)

    def take(choices):
        return sum(2**place for place in range(math.ceil(math.log2(choices))) if next(stream) > 0)

    (n1, n2), n3, beams, taps = layout.array, layout.subbands, layout.beams, layout.taps
    o2 = 4 if n2 > 1 else 1
    q1, q2 = divmod(take(4 * o2), o2)
    numbers = plain_subset(take(math.comb(n1 * n2, beams)), n1 * n2, beams)
    if n3 > 19:
        i15 = take(2 * taps)
        start = i15 - 2 * taps if i15 else 0
        window = sorted((start + step) % n3 for step in range(2 * taps))
    else:
        window = list(range(n3))
    later = plain_subset(take(math.comb(len(window) - 1, taps - 1)), len(window) - 1, taps - 1)
    delays = [0, *(window[1 + slot] for slot in later)]
    rank = take(layout.coefficients)
    kept = [(tap, beam) for tap in range(taps) for beam in range(beams) if take(2)]
    amplitudes = [2 ** (-(7 - take(8)) / 2) for _ in range(layout.coefficients - 1)]
    phases = [np.exp(2j * np.pi * take(16) / 16) for _ in range(layout.coefficients - 1)]
    assert next(stream, None) is None
    values = list(np.multiply(amplitudes, phases))
    values.insert(rank, 1)
    w = np.zeros((n3, n1 * n2), complex)
    for (tap, beam), value in zip(kept, values, strict=False):
        vector = plain_beam(4 * (numbers[beam] % n1) + q1, o2 * (numbers[beam] // n1) + q2, layout.array)
        w += value * np.outer(np.exp(2j * np.pi * np.arange(n3) * delays[tap] / n3), vector)
    return w / np.linalg.norm(w, axis=-1, keepdims=True)


@pytest.mark.parametrize(("array", "bits"), [((8, 8), 10), ((4, 2), 7), ((6, 2), 8), ((16, 1), 6)])
def test_type1_names_the_best_beam_of_the_standard_grid(array, bits):
    system = hbf.System(array=array, subcarriers=4, users=1)
    channels, scheme = hbf.make_channels(system, 8, paths=3), Type1Feedback(system, Classical())
    sent = scheme.encode(channels)
    assert sent.shape == (8, 1, bits)
    grid = itertools.product(range(4 * array[0]), range(4 * array[1] if array[1] > 1 else 1))
    codebook = np.array([plain_beam(*index, array) for index in grid])
    best = (abs(channels.dense()[:, 0].numpy() @ codebook.conj().T) ** 2).sum(1).argmax(-1)
    np.testing.assert_allclose(scheme.decode(sent).dense()[:, 0, 3], codebook[best], atol=1e-4)


def test_type1_meets_its_level_with_ten_bits():
    system = hbf.System(feedback_bits=10)
    chain = hbf.make_baseline(system, csi="delay-angle", feedback="nr-type1")
    assert chain.calibrate(hbf.make_channels(system, 256, seed=1))["bits"] == 10
    assert hbf.score(chain, hbf.make_channels(system, 1024)).mean == pytest.approx(13.4, abs=0.25)


@pytest.mark.parametrize(
    ("subbands", "bits"),
    [
        (4, [17, 17, 28, 36, 44, 57, 53, 68]),
        (8, [22, 30, 43, 58, 73, 98, 84, 106]),
        (16, [40, 55, 72, 101, 130, 178, 145, 188]),
        (32, [71, 100, 125, 182, 239, 344, 262, 347]),
    ],
)
def test_etype2_reports_have_the_sizes_of_the_standards_formula(subbands, bits):
    channels = hbf.make_channels(hbf.System(), 1)
    layouts = [Layout.largest((8, 8), combination, subbands) for combination in range(1, 9)]
    assert [layout.bits for layout in layouts] == bits
    assert [nr_report.write(choose_report(channels, layout), layout).shape[-1] for layout in layouts] == bits


def test_etype2_matches_a_worked_example_of_another_implementation():
    """From the README of mkrugly/nr_csi_pmi. One of its five coefficients is on the second polarisation."""
    layout = Layout.largest((4, 3), 5, 18)
    kept = torch.zeros(5, 4, dtype=torch.bool)
    amplitudes, phases = torch.zeros(2, 5, 4, dtype=torch.long)
    for at, amplitude, phase in (((0, 1), 7, 0), ((1, 0), 5, 11), ((2, 2), 1, 10), ((3, 3), 3, 15)):
        kept[at], amplitudes[at], phases[at] = True, amplitude, phase
    fields = (1, [6, 8, 9, 10], 0, [0, 1, 2, 3, 5], kept.flatten(), 1, amplitudes.flatten(), phases.flatten())
    report = nr_report.Report(*(torch.as_tensor(field)[None, None] for field in fields))
    indices = unpack(nr_report.write(report, layout), layout.widths)
    assert layout.widths[:4] == (4, 9, 0, 12)
    assert [index.item() for index in indices[:4]] == [1, 8, 0, 2378]
    first_polarisation = 1 + 2**-2 + 2**-6 + 2**-4
    share = first_polarisation / (first_polarisation + 2**-1 * 2**-3)
    np.testing.assert_allclose(
        nr_report.precoders(report, layout)[0, 0, 0, :3] * math.sqrt(share),
        [0.23281985 - 0.15816084j, 0.05206891 - 0.20519797j, -0.40106993 + 0.02912044j],
        atol=1e-4,  # its phasors are rounded to three decimals
    )


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_etype2_bits_rebuild_the_standards_precoders(layout):
    channels = hbf.make_channels(hbf.System(array=layout.array, users=1), 12, paths={"min": 1, "max": 5})
    report = choose_report(channels, layout)
    bits = nr_report.write(report, layout)
    expected = [plain_precoders(user.tolist(), layout) for user in bits[:, 0]]
    for either in (report, nr_report.read(bits, layout)):
        np.testing.assert_allclose(nr_report.precoders(either, layout)[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_any_bits_are_a_valid_etype2_report(layout):
    report = nr_report.read(torch.randn(200, 1, layout.bits).sign(), layout)
    assert (report.beams.diff() > 0).all()
    assert (report.slots.diff() > 0).all()
    assert report.kept.sum(-1).max() <= layout.coefficients
    assert nr_report.precoders(report, layout).isfinite().all()


@pytest.mark.parametrize(("subbands", "lag"), [(16, 5), (32, 11), (32, -13)])
def test_etype2_is_exact_for_paths_on_its_grids(subbands, lag):
    gain = torch.tensor([1, 0.5j]) * (0.3 - 0.4j)
    u, v, delay = torch.tensor([[1 / 16, 9 / 16], [-3 / 16, 5 / 16], [3, 3 + lag]])
    channels = hbf.PathChannels(*(field[None, None] for field in (gain, u, v, delay)), (8, 8), subbands)
    layout = Layout.largest((8, 8), 2, subbands)
    w, h = nr_report.precoders(choose_report(channels, layout), layout), channels.dense()
    np.testing.assert_allclose((w.conj() * h).sum(-1).abs(), h.norm(dim=-1), rtol=1e-5)


def test_etype2_fits_its_report_to_the_bits():
    system = hbf.System(feedback_bits=100)
    chain = hbf.make_baseline(system, feedback="nr-etype2", combination=4, subbands=32)
    chosen = chain.calibrate(hbf.make_channels(system, 16))
    assert (chosen["coefficients"], chosen["bits"]) == (4, 96)  # 4 + 20 + 4 + 13 + 32, and 2 + 7 x 3


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        ({"feedback_bits": 9}, {"feedback": "nr-type1"}, "needs at least 10 feedback bits here, not 9"),
        ({"feedback_bits": 16}, {"feedback": "nr-etype2"}, "needs at least 17 feedback bits here, not 16"),
        ({"array": (4, 2)}, {"feedback": "nr-etype2", "combination": 7}, "8 antennas and 32 subcarriers are too few"),
        ({"subcarriers": 4}, {"feedback": "nr-etype2", "subbands": 8}, "4 subcarriers are too few"),
        ({}, {"feedback": "nr-etype2", "subbands": 21}, "above 19 it must be even"),
        ({}, {"feedback": "relative", "combination": 1}, "for 'feedback: nr-etype2' only"),
    ],
)
def test_a_report_that_cannot_be_sent_is_refused(system, settings, message):
    with pytest.raises(ValueError, match=message):
        hbf.make_baseline(hbf.System(**system), **settings)
