import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_minn.search.candidate import State
from keras_minn.search.choice import Option, averages, choose
from keras_minn.search.entry import Entry
from keras_minn.search.families import STEPPING
from tests.keras_minn.search.examples import samples_of, snapshots

MEAN = Option({}, np.full(8, 50.0), 1e6)


def option(errors, rate):
    return Option({}, np.resize(np.array(errors, float), 8), rate)


@pytest.mark.parametrize(
    ("errors", "rate", "wins"),
    [
        (0.329 / 0.333, 9_000, False),  # under a margin for any second model
        (0.9, 5_000, True),
        (0.9, 10, False),  # the same gain at a thousand times the cost
        (0.5, 10, True),
        ([0.1, 1.6], 5_000, False),  # better on average, but within the noise
    ],
)
def test_a_slower_model_must_beat_the_noise_and_a_margin_that_grows_with_its_cost(errors, rate, wins):
    cheap, dear = option(1, 10_000), option(errors, rate)
    assert choose([MEAN, dear, cheap], 0) is (dear if wins else cheap)


@given(st.lists(st.tuples(st.floats(0.1, 60), st.floats(1, 1e5)), min_size=1, max_size=6), st.floats(0, 2e5))
def test_the_choice_keeps_the_rate_if_it_can_and_no_allowed_model_is_both_quicker_and_better(pairs, least):
    options = [option(*pair) for pair in pairs]
    chosen, useful = choose([MEAN, *options], least), [each for each in options if each.errors[0] < 45]
    assert chosen in (useful or [MEAN])
    assert chosen.rate >= min(least, max((each.rate for each in useful), default=0))
    assert not any(each.rate > chosen.rate and each.errors[0] < chosen.errors[0] for each in useful)


def test_an_average_cancels_independent_errors_and_adds_the_costs():
    samples = samples_of(snapshots("tiny"))
    truth, entries = samples.y[samples.validation], []
    noise = np.random.default_rng(0).normal(size=truth.shape)
    for error in (noise, 5, -3 * noise):
        errors = samples.errors(truth + error)
        entries.append(Entry(STEPPING, state=State(errors.mean(), errors, truth + error), rate=100))
    assert not list(averages(entries, samples, most_heavy=1))
    best = min(averages(entries, samples, most_heavy=3), key=lambda each: each.errors.mean())
    assert [best.shares.get(entry, 0) for entry in entries] == [0.75, 0, 0.25]
    assert best.errors.max() < 1e-3 and best.rate == 50
