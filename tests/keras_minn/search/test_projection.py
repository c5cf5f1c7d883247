"""Large fields as coordinates, against the fields themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem
import keras_minn as minn
from fem.space import node_shares
from keras_minn.native.runner import Runner
from keras_minn.networks import graph
from keras_minn.networks.model import FromTable, Heading, Model
from keras_minn.networks.table import Table
from keras_minn.search.projection import Projected
from tests.keras_minn.search.examples import GRID
from tests.keras_minn.search.machine import counted_machine


def coordinates_of(projected):
    return np.array([sample.outputs[0].ravel() for sample in projected])


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(2, 12))
def test_coordinates_keep_all_inner_products_and_lead_back_to_the_fields(seed, components, count):
    rng = np.random.default_rng(seed)
    space = fem.FESpace(fem.Mesh(np.expm1(3 * GRID.points), GRID.cells), components=components)
    fields = rng.normal(size=space.dim) + rng.normal(size=(count, 4)) @ rng.normal(size=(4, space.dim))
    data = fem.Dataset(rng.normal(size=(count, 2)), fields, None, space)
    projected = Projected(data.samples)
    z = coordinates_of(projected)
    products = (data.outputs * node_shares(space).repeat(components)) @ data.outputs.T
    np.testing.assert_allclose(z @ z.T, products, atol=1e-5 * products.max())

    part = projected.restored(FromTable([graph.inputs(count + 1)]), 1e-5)
    model = Model(Table(projected.outputs), [part], [Heading(0, 0)])
    np.testing.assert_allclose(Runner(model)(z, None)[None], fields, atol=1e-4)
    assert len(part.operations[0].matrix) == min(4, count - 1)


def test_further_runs_leave_the_coordinates_of_the_leading_ones():
    rng = np.random.default_rng(0)
    data = fem.Dataset(rng.normal(size=(9, 2)), rng.normal(size=(9, 42)), None, fem.FESpace(GRID))
    before = coordinates_of(Projected(data.samples.take(range(6))))
    np.testing.assert_allclose(coordinates_of(Projected(data.samples, 6))[:6], before, atol=1e-9)


def plain(p, x):
    return x * (1.5 + np.sin(3 * p[:, :1] * x - p[:, 1:])) / 2


LAWS = {
    "plain": (plain, 0),
    "over decades": (lambda p, x: 10 ** (5 * p[:, :1]) * plain(p, x), 0),
    "positive": (lambda p, x: np.exp(9 * plain(p, x)), 0),
    "on an offset": (lambda p, x: 101_325 + 50 * plain(p, x), 101_325),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_large_mesh_is_learnt_from_coordinates_and_its_error_is_true(law, monkeypatch):
    monkeypatch.setattr("keras_minn.search.projection._FEWEST_SITES", 1)
    monkeypatch.setattr("keras_minn.search.projection._SECONDS_A_SITE", 1.0)
    (field, offset), space = LAWS[law], fem.FESpace(GRID)
    x = GRID.points[:, 0]
    p, new = np.split(np.random.default_rng(0).uniform(size=(140, 2)), [40])
    surrogate = minn.train(fem.Dataset(p, field(p, x), None, space), 20, verbose=0, _machine=counted_machine())
    notes = {each["family"]: each["note"] for each in surrogate.report["candidates"]}
    assert "so large a mesh" in notes["U-net"] or "exact" in notes["U-net"]

    found, truth = surrogate.predict(new, warn=False), field(new, x).astype(np.float32)
    error = np.mean(space.norm(found - truth) / space.norm(truth - offset))
    assert error < 2e-3
    assert surrogate.report["test_error"] > error / 3
    np.testing.assert_array_equal(found[:, x == 0], truth[:, x == 0])
