import math

import pytest
import torch

import hbf
from hbf.settings.training import Training
from hbf.training.rate_ladder import MAX_TRIES, RateLadder

USUAL = 3e-3


def climb(outcome, schedule="constant"):
    """Return the choice and the rates that were tried."""
    ladder = RateLadder(Training(recipe="fast", learning_rate="auto", schedule=schedule))
    tried = []
    while rates := ladder.ask():
        tried += rates
        for rate in rates:
            ladder.tell(rate, outcome(rate))
    return ladder.choice, tried


@pytest.mark.parametrize(("peak", "tries"), [(3e-3, 3), (3.8e-3, 3), (7e-3, 4), (0.2, 9), (1.3e-3, 4), (5e-5, 9)])
def test_it_finds_the_peak_of_a_parabola_also_beyond_its_first_range(peak, tries):
    choice, tried = climb(lambda rate: 100 - math.log2(rate / peak) ** 2)
    assert choice == pytest.approx(peak, rel=0.04)
    assert len(tried) == len(set(tried)) == tries


def test_a_flat_curve_keeps_the_usual_rate_and_a_falling_schedule_starts_higher():
    assert climb(lambda rate: 5.0) == (USUAL, [3e-3, 1.5e-3, 6e-3])
    assert climb(lambda rate: 5.0, "linear")[0] == 3.9e-3


def test_it_sinks_below_the_rates_that_diverge_and_keeps_away_from_them():
    choice, tried = climb(lambda rate: None if rate > 5e-4 else 20 + math.log(rate))
    assert min(tried) == USUAL / 16
    assert choice == pytest.approx(USUAL / 8 / math.sqrt(2), rel=0.04)


def test_it_stops_where_a_lower_rate_gains_next_to_nothing_or_after_its_tries():
    assert len(climb(lambda rate: 10 - rate)[1]) == 3
    assert len(climb(lambda rate: None)[1]) == MAX_TRIES
    assert max(climb(math.log)[1]) == USUAL * 2 ** (MAX_TRIES - 2)


@pytest.mark.parametrize("epochs", range(1, 10))
def test_a_short_training_has_a_quarter_of_the_samples_and_at_least_a_batch(epochs):
    short, samples = Training(epochs=epochs, batch_size=8).shortened(1200)
    assert short.epochs * samples == epochs * 300
    assert samples == 1200 or epochs % 4
    assert Training(epochs=epochs, batch_size=8).shortened(8)[1] == 8


def test_train_with_auto_is_train_with_the_rate_that_it_names(capsys):
    system = hbf.System(array=(2, 2), subcarriers=4, pilots=2, feedback_bits=6)
    channels = hbf.make_channels(system, 300)
    tuned, fixed = (hbf.make_network(system, name="paper", width=0.02) for _ in range(2))
    settings = {"recipe": "fast", "epochs": 2, "batch_size": 32}
    hbf.train(tuned, channels, learning_rate="auto", **settings)
    rate = float(capsys.readouterr().out.partition("chose the learning rate ")[2].split()[0])
    hbf.train(fixed, channels, learning_rate=rate, **settings)
    torch.testing.assert_close(tuned.state_dict(), fixed.state_dict(), rtol=0, atol=0)
