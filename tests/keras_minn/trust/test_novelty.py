import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem
from keras_minn.trust import Trust
from keras_minn.trust.guards import guards_of

SPACE = fem.FESpace(fem.Mesh.grid(12, 12))
X, Y = SPACE.nodes.T
WAVES = np.array([np.cos(3 * i * X) * np.cos(3 * j * Y) / (1 + i * i + j * j) for i in range(8) for j in range(8)])


def smooth(rng, n):
    return rng.normal(size=(n, len(WAVES))) @ WAVES


FIELDS = {
    "gaussian": smooth,
    "lognormal": lambda rng, n: np.exp(smooth(rng, n)),
    "two values": lambda rng, n: np.where(rng.normal(size=(n, 63)) @ WAVES[1:] > 0, 12.0, 3.0),
    "offset": lambda rng, n: (1e9 + 1e5 * smooth(rng, n)).astype("float32"),
    "bump": lambda rng, n: np.exp(-30 * ((X - rng.random((n, 1))) ** 2 + (Y - rng.random((n, 1))) ** 2)),
    "one mode": lambda rng, n: rng.random((n, 1)) * WAVES[9],
}
PARAMETERS = {
    "uniform": lambda rng, n: rng.random((n, 4)),
    "normal": lambda rng, n: rng.normal(size=(n, 30)),
    "decades": lambda rng, n: 10 ** rng.uniform(-9, -3, (n, 3)),
    "lognormal": lambda rng, n: rng.lognormal(size=(n, 5)),
}


def check(inputs, space, **names):
    count = len(inputs[0] if isinstance(inputs, list) else inputs)
    return Trust(None, None, guards_of(fem.Dataset(inputs, np.ones((count, SPACE.dim)), space, SPACE, **names))).unusual


def share(unusual, inputs):
    """The share of the samples that raise an alarm, found by halving."""
    if not (alarm := bool(unusual(inputs))) or len(inputs) == 1:
        return float(alarm)
    return np.mean([share(unusual, half) for half in np.split(inputs, 2)])


@pytest.mark.parametrize("kind", [f"field {name}" for name in FIELDS] + list(PARAMETERS))
@pytest.mark.parametrize(("count", "allowed"), [(24, 0.03), (30, 0.03), (200, 0.005)])
def test_new_samples_from_the_same_source_rarely_raise_an_alarm(kind, count, allowed):
    rng = np.random.default_rng(0)
    draw, space = (PARAMETERS[kind], None) if kind in PARAMETERS else (FIELDS[kind.removeprefix("field ")], SPACE)
    assert np.mean([share(check(draw(rng, count), space), draw(rng, 256)) for _ in range(4)]) <= allowed


LONG_TAILED = {
    "lognormal": FIELDS["lognormal"],
    "lognormal amplitude": lambda rng, n: rng.lognormal(size=(n, 1)) * smooth(rng, n),
    "three lognormal modes": lambda rng, n: np.exp(rng.normal(size=(n, 3)) @ WAVES[:3]),
}


@pytest.mark.parametrize("kind", LONG_TAILED)
def test_after_24_samples_long_tails_raise_few_alarms_and_mistakes_still_do(kind):
    rng, draw, false, caught = np.random.default_rng(0), LONG_TAILED[kind], [], []
    for _ in range(30):
        loads, new = rng.lognormal(size=(24, 2)), np.c_[draw(rng, 64), rng.lognormal(size=(64, 2))]
        unusual = check([draw(rng, 24), loads], [SPACE, None])
        false.append(share(unusual, new))
        field, p = new[:2, :-2], new[:2, -2:]
        mistakes = (1e3 * field, p), (1e-3 * field, p), (rng.permutation(field, axis=1), p), (field, 1e3 * p)
        caught.append([share(unusual, np.hstack(each)) for each in mistakes])
    assert np.mean(false) < 0.03
    assert (np.mean(caught, axis=0) > (0.8, 0.8, 0.6, 0.95)).all()


@pytest.mark.parametrize("kind", ["gaussian", "offset", "bump"])
def test_after_24_samples_an_input_well_beyond_the_range_is_noticed(kind):
    rng = np.random.default_rng(0)
    fields, p = FIELDS[kind](rng, 24), rng.uniform(1, 2, (24, 3))
    assert share(check(fields, SPACE), FIELDS[kind](rng, 16) + 2 * np.ptp(fields)) == 1
    assert share(check(p, None), p[:16] + np.array([2, 0, 0])) == 1


@pytest.mark.parametrize("kind", ["gaussian", "two values", "offset", "bump"])
def test_other_units_and_shuffled_nodes_are_noticed(kind):
    rng = np.random.default_rng(0)
    unusual, new = check(FIELDS[kind](rng, 200), SPACE), FIELDS[kind](rng, 32)
    for factor in (1e-3, 1e3):
        assert all("check its unit" in unusual(factor * row)[0] for row in new)
    assert share(unusual, rng.permutation(new, axis=1)) >= 0.7  # on 144 nodes, some samples are rough already


def test_a_smooth_field_in_range_but_of_a_new_shape_is_noticed():
    unusual = check(np.random.default_rng(0).uniform(1, 2, (100, 3)) @ WAVES[:3], SPACE)
    assert unusual(1.5 * WAVES[:3].sum(axis=0)) == []
    (sentence,) = unusual(1.5 * WAVES[[0, 8, 16]].sum(axis=0))
    assert "unlike every training sample in shape" in sentence


def test_warnings_name_the_part_the_sample_and_the_range():
    rng = np.random.default_rng(0)
    speed = rng.permutation(np.linspace(1, 2, 100))
    parts = [300 + smooth(rng, 100), np.c_[speed, 3 * speed, np.full(100, 9.81)]]
    unusual = check(parts, [SPACE, None], input_names=["T", "mu"], parameter_names=["speed", "flux", "g"])
    x = np.hstack(parts)[:6]
    assert unusual(x) == unusual(x.astype("float32")) == []
    x[1, :-3] -= 273
    x[[2, 4], -3] = 3
    x[3, -1] = 9.7
    x[5, -3:-1] = 1, 6
    celsius, fast, constant, combined = unusual(x)
    assert celsius.startswith("In sample 1, the field 'T' runs from") and "unit" in celsius
    assert "sample 2, parameter 'speed' is 3, but lay between 1 and 2 in training. 2 of the 6 samples" in fast
    assert "sample 3, parameter 'g' is 9.7" in constant
    assert "sample 5, the parameters are each in range, but were never combined" in combined


@given(st.integers(1, 20), st.integers(1, 4), st.sampled_from([0, 1e-30, 1, 1e30]), st.booleans())
def test_training_samples_are_never_unusual_however_few_or_degenerate(count, width, unit, field):
    x = unit * np.random.default_rng(count).normal(size=(count, SPACE.dim if field else width))
    unusual = check(x, SPACE if field else None)
    assert unusual(x) == []
    assert 0 < len(unusual(x + 1e6 * (unit or 1))) <= 6


def test_bad_inputs_are_refused():
    unusual = check(np.eye(3), None)
    with pytest.raises(ValueError, match=r"shape \(samples, 3\)"):
        unusual(np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"Sample 1 .* NaN"):
        unusual([[0, 0, 1], [0, np.nan, 1]])
