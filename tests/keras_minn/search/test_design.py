"""Designs, repeats, and the folds that respect them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem
from keras_minn.layers.from_graph import keras_model
from keras_minn.search.design import Design, Kind
from keras_minn.search.repeats import groups_of, without_repeats
from keras_minn.surrogate.folds import folds_of
from tests.keras_minn.search.examples import predicted, searched

RNG = np.random.default_rng(0)
FACTORIAL = np.array(list(itertools.product(np.linspace(0, 1, 8), [0, 1], [0, 0.5, 1])))


def numbers(p, y=None):
    return fem.Dataset(p, {"y": p.sum(axis=1) if y is None else y}, None, {"y": None})


def one_at_a_time(count=7):
    rows = np.full((3 * count, 3), 0.5)
    for k in range(3):
        rows[count * k : count * (k + 1), k] = np.linspace(0, 1, count)
    return rows


@pytest.mark.parametrize(
    ("parameters", "kind"),
    [
        (RNG.uniform(size=(30, 3)), Kind.SCATTERED),
        (np.c_[RNG.uniform(size=(30, 2)), np.arange(30) % 2], Kind.SCATTERED),  # a switch beside them
        (np.c_[np.linspace(0, 1, 10).repeat(3), np.tile(np.eye(3), (10, 1))], Kind.SCATTERED),  # a sweep in 3 materials
        (np.linspace(0, 1, 9)[:, None], Kind.SCATTERED),
        (FACTORIAL, Kind.FACTORIAL),
        (10 ** (9 * FACTORIAL[3:]), Kind.FACTORIAL),
        (one_at_a_time(), Kind.ONE_AT_A_TIME),
        (one_at_a_time(2), Kind.ONE_AT_A_TIME),  # without its base
    ],
)
def test_the_kind_of_a_design_is_told(parameters, kind):
    assert Design.of(numbers(parameters).samples).kind is kind


def test_a_one_at_a_time_design_gives_the_sum_of_its_effects(machine):
    def effects(p):
        return np.sin(3 * p[:, 0]) + p[:, 1] ** 2 - np.cos(2 * p[:, 2])

    runs, new = one_at_a_time(9), RNG.uniform(size=(50, 3))
    together = 5 * np.prod(runs - 0.5, axis=1)  # which no run shows
    fit = searched(numbers(runs, effects(runs) + together), 20, machine)
    np.testing.assert_allclose(predicted(fit, new)["y"][:, 0], effects(new), atol=2e-3)
    np.testing.assert_allclose(keras_model(fit.model.graph(None))(new)["y"][:, 0], effects(new), atol=2e-3)


def test_between_two_levels_the_model_stays_near_the_line_between_them(machine):
    def law(p):
        return (1 - p[:, 1]) * np.sin(5 * p[:, 0]) + p[:, 1] * np.cos(7 * p[:, 0] * p[:, 2])

    between = FACTORIAL * [1, 0, 1] + [0, 0.5, 0]
    fit = searched(numbers(FACTORIAL, law(FACTORIAL)), 20, machine)
    np.testing.assert_allclose(predicted(fit, between)["y"][:, 0], law(between), atol=0.2)


def test_repeats_are_averaged_even_if_a_table_rounded_them():
    p = RNG.uniform(1, 2, (6, 2))
    samples = numbers(np.r_[p, p.round(6), p], np.arange(18.0)).samples
    assert groups_of(samples).tolist() == [*range(6)] * 3
    assert [sample.outputs[0].item() for sample in without_repeats(samples)] == [6, 7, 8, 9, 10, 11]


def test_small_values_of_a_sweep_over_decades_are_no_repeats():
    assert groups_of(numbers(np.geomspace(1e-9, 1, 20)[:, None]).samples).max() == 19


@given(st.integers(5, 70), st.integers(1, 3), st.integers(0, 99))
def test_folds_score_each_run_once_and_keep_repeats_together(count, repeats, seed):
    groups = np.tile(np.arange(count), repeats)
    folds = folds_of(groups, Design(), seed)
    assert sorted(np.concatenate([fold.scored for fold in folds])) == [*range(len(groups))]
    for fold in folds:
        rest = set(np.delete(groups, fold.hidden))
        assert len(rest) >= 4 and not rest & set(groups[fold.hidden])
    assert count < 27 or len(folds[0].scored) >= 9 * repeats


def test_a_factorial_design_is_scored_at_levels_that_were_not_seen():
    folds = folds_of(np.arange(len(FACTORIAL)), Design.of(numbers(FACTORIAL).samples), 0)
    assert sorted(np.concatenate([fold.scored for fold in folds])) == [*range(len(FACTORIAL))]
    for fold in folds:
        seen = np.delete(FACTORIAL, fold.hidden, axis=0)
        for run in FACTORIAL[fold.scored]:
            is_corner = np.isin(run, [0, 1]).all()
            assert is_corner or any(value not in seen[:, k] for k, value in enumerate(run))
