"""The doubt between the runs, and the warnings that need all inputs together."""

from dataclasses import replace

import numpy as np
import pytest

import fem
from fem.output import Output
from keras_minn.engines import Compared
from keras_minn.trust import Trust
from keras_minn.trust.doubt import Doubt, Errors
from keras_minn.trust.guards import Subject, guards_of, unaffected, watched_in
from keras_minn.trust.held_out import HeldOut
from keras_minn.trust.known_runs import KnownRuns
from tests.fem.ellipses import ellipse

SPACE = fem.FESpace(fem.Mesh.grid(24, 24))
X, Y = SPACE.nodes.T
ORDERS = np.array([(i, j) for i in range(8) for j in range(8)])
WAVES = np.cos(3 * ORDERS[:, :1] * X) * np.cos(3 * ORDERS[:, 1:] * Y)


def fields(rng, count, decay=1.0):
    return rng.normal(size=(count, len(WAVES))) / (1 + (ORDERS**2).sum(axis=1)) ** decay @ WAVES


def numbers(inputs, y=None, space=None, **options):
    y = np.linspace(1, 2, len(inputs)) if y is None else y
    return fem.Dataset(inputs, {"y": y}, space, {"y": None}, **options)


def known_runs(data, missed_share=0.0):
    (y,) = data.output_parts
    fitted, held_out = ([Compared(y, (1 + error) * y.values)] for error in (0.1 * missed_share, 0.1))
    return KnownRuns.of(guards_of(data), data, data, fitted, held_out)


def trust_of(data):
    return Trust(None, None, guards_of(data), _runs=known_runs(data), _held_out=HeldOut(data, None, list))


def doubts(runs, inputs):
    return runs.doubts_at(watched_in(numbers(np.array(inputs, float))))[0]


def test_a_held_out_run_has_the_doubt_of_a_process_that_never_saw_its_fold():
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (15, 2))[np.r_[:15, 3]]  # the last repeats another
    whole = Doubt.of(points, np.arange(2), Output("y", None, np.sin(5 * points)), True)
    folds = np.r_[np.arange(15) // 3, 1]
    calibrated = whole.calibrated(points, folds, Errors(np.zeros(16), np.ones(16)))
    for fold in range(5):
        own = points[folds == fold]
        is_hidden = np.isclose(whole.runs[:, None], own * 12**0.5).all(axis=2).any(axis=1)
        without = replace(calibrated, runs=whole.runs[~is_hidden])
        np.testing.assert_allclose(calibrated.held_out[folds == fold], without.at(own), rtol=1e-4)


def test_the_doubt_grows_in_a_hole_only_along_what_matters_and_over_decades():
    rng = np.random.default_rng(0)
    exponents = np.r_[rng.uniform(0, 2, 20), rng.uniform(4, 6, 20)]
    data = numbers(np.c_[10**exponents, rng.random(40)], 2 + np.sin(2 * exponents))
    low, high, hole, other = doubts(known_runs(data), [[10, 0.5], [1e5, 0.5], [1e3, 0.5], [10, 1.0]])
    assert hole > 5 * max(low, high, other)


@pytest.mark.parametrize("missed_share", [0, 0.6])
def test_at_a_training_run_as_much_doubt_stays_as_covers_what_the_model_misses_there(missed_share):
    p = np.random.default_rng(0).random((30, 3))
    runs = known_runs(numbers(p, 2 + np.sin(4 * p).sum(axis=1)), missed_share)
    needed = max(0.2, missed_share / np.quantile(1 / runs.held_out_doubts[0], 0.9, method="lower"))
    assert needed - 1e-9 <= doubts(runs, p).min() <= doubts(runs, p).max() < needed + 0.07
    assert np.median(runs.held_out_doubts) == pytest.approx(1, rel=0.01)


def test_a_category_with_few_runs_is_doubted_more():
    rng = np.random.default_rng(0)
    kinds, p = np.r_[np.zeros(36, int), np.ones(4, int)], rng.random((40, 2))
    runs = known_runs(numbers(np.c_[p, np.eye(2)[kinds]], 3 + np.sin(4 * p + 2 * kinds[:, None]).sum(axis=1)))
    common, rare = (doubts(runs, np.c_[rng.random((50, 2)), np.tile(row, (50, 1))]) for row in np.eye(2))
    assert np.median(rare) > 3 * np.median(common)


def test_an_input_field_is_doubted_by_its_distance_from_the_runs():
    rng = np.random.default_rng(0)
    known = fields(rng, 40)
    runs, new = known_runs(numbers(known, 9 + np.tanh(known).mean(axis=1), SPACE)), fields(rng, 20)
    at_runs, usual, far = (np.median(doubts(runs, each)) for each in (known, new, 3 * new))
    assert at_runs < 0.5 < usual < 1.5 and far > 2 * usual


@pytest.mark.parametrize("levels", [5, 15])
def test_a_plan_of_one_at_a_time_says_nothing_between_its_lines(levels):
    plan = np.full((3, levels, 3), 0.5)
    for k in range(3):
        plan[k, :, k] = np.linspace(0, 1, levels)
    trust = trust_of(numbers(1 + plan.reshape(-1, 3)))
    assert trust.unusual([[1.37, 1.5, 1.5], [1.5, 1.5, 1.99]]) == []
    (finding,) = trust.findings([[1.5, 1.1, 1.5], [1.6, 1.6, 1.5], [1.9, 1.2, 1.7]])
    assert finding.rows.tolist() == [1, 2] and "only one at a time" in finding.sentence


def test_a_corner_without_runs_is_warned_of():
    p = np.random.default_rng(0).random((400, 2))
    trust = trust_of(numbers(p[p.min(axis=1) < 0.4]))
    (finding,) = trust.findings([[0.9, 0.2], [0.85, 0.85], [0.45, 0.45]])
    assert finding.rows.tolist() == [1] and "far from every run" in finding.sentence


SOURCES = {
    "one": lambda rng, n: rng.random((n, 1)),
    "two": lambda rng, n: rng.normal(size=(n, 2)),
    "five": lambda rng, n: rng.random((n, 5)),
    "with a category": lambda rng, n: np.c_[rng.lognormal(size=(n, 2)), np.eye(3)[rng.integers(3, size=n)]],
    "fields": fields,
}


@pytest.mark.parametrize("source", SOURCES)
def test_batches_from_the_same_source_are_seldom_warned_of(source):
    rng, draw, warned = np.random.default_rng(0), SOURCES[source], []
    for _ in range(15):
        trust = trust_of(numbers(draw(rng, 30), space=SPACE if source == "fields" else None))
        warned.append(~unaffected(trust.findings(draw(rng, 200)), 200))
    assert np.mean(warned) < 0.02


def test_a_batch_that_has_shifted_is_warned_of_though_its_samples_pass():
    rng = np.random.default_rng(0)
    of_fields = trust_of(numbers(fields(rng, 100), space=SPACE))
    of_numbers = trust_of(numbers(rng.normal(size=(100, 3))))
    for trust, batch in ((of_fields, fields(rng, 50, decay=0.85)), (of_numbers, rng.normal(1.5, 0.5, (50, 3)))):
        assert np.mean([not trust.unusual(row) for row in batch]) > 0.8
        shifted = trust.findings(batch)[-1]
        assert shifted.subject is Subject.BATCH and len(shifted.rows) == 50
        assert shifted.sentence.startswith("The batch as a whole has shifted")


def test_a_sweep_the_corners_and_a_narrow_scatter_are_no_shift():
    rng = np.random.default_rng(0)
    trust = trust_of(numbers(rng.random((60, 4))))
    sweep = np.c_[np.linspace(0, 1, 40), np.ones((40, 3))]
    corners = np.stack(np.meshgrid(*[[0.0, 1.0]] * 4), axis=-1).reshape(-1, 4)
    for batch in (sweep, corners, rng.normal(0.95, 0.01, (100, 4))):
        assert trust.unusual(batch) == []


def test_a_large_batch_of_fields_gets_the_warnings_of_its_samples():
    rng = np.random.default_rng(0)
    trust, batch = trust_of(numbers(fields(rng, 100), space=SPACE)), fields(rng, 300).astype(np.float32)
    batch[7], batch[100, 5], batch[200] = rng.permutation(batch[7]), 1e3, 1e-3 * batch[200]
    alone = [bool(trust.unusual(row)) for row in batch]
    assert (~unaffected(trust.findings(batch), 300)).tolist() == alone and all(alone[k] for k in (7, 100, 200))


@pytest.mark.parametrize("remeshed", [False, True])
def test_parameters_that_contradict_their_mesh_are_warned_of(remeshed):
    drawn = np.random.default_rng(0).uniform(1, 1.6, (70, 3))  # a load, an axis that is given, and one that is not
    meshes = [ellipse(*row[1:], seed=k * remeshed) for k, row in enumerate(drawn)]
    trust = trust_of(numbers(drawn[:40, :2], meshes=meshes[:40]))
    assert trust.unusual(drawn[40:, :2], meshes[40:]) == []
    (finding,) = trust.findings([[1.3, 1.15], [1.3, 1.5]], ellipse(1.15, 1.3))
    assert finding.rows.tolist() == [1] and "contradict the mesh: the shape's" in finding.sentence
