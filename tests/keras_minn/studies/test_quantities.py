"""Quantities of fields whose extremes and integrals are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem
from keras_minn.campaign.section import Section
from keras_minn.studies.components import picks_of
from keras_minn.studies.quantities import measures_of

GRID = fem.Mesh.grid(5, 5)
LOWER = np.flatnonzero(GRID.points[GRID.cells, 1].mean(axis=1) < 0.5)
MESH = fem.Mesh(2 * GRID.points, GRID.cells, dict(GRID.boundaries), regions={"lower": LOWER})
X, Y = MESH.points.T
TIMES = np.array([0, 1, 4.0])
OUTPUTS = {
    "T [K]": (X + 3 * Y, fem.FESpace(MESH)),
    "u": (np.c_[3 * X, -4 * X].ravel(), fem.FESpace(MESH, 1, 2)),
    "p": (MESH.points[MESH.cells, 1].mean(axis=1), fem.FESpace(MESH, 0)),
    "heat": (TIMES[:, None] * X, fem.FESpace(MESH)),
    "force": (np.array([[1], [5.0], [2]]), None),
    "mass": (np.array([7.0]), None),
}
DATA = fem.Dataset(
    [[1.0], [2.0]],
    {name: np.array([values, 2 * values]) for name, (values, _) in OUTPUTS.items()},
    None,
    {name: space for name, (_, space) in OUTPUTS.items()},
    times=TIMES,
)


def measure_of(definition):
    return measures_of(Section.read({"quantities": {"q": definition}}), DATA, TIMES)["q"]


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ({"max": "T"}, 8),
        ({"min": "T [K]", "over": "top"}, 6),
        ({"mean": "T"}, 4),
        ({"integral": "T"}, 16),
        ({"integral": "T", "over": "right"}, 10),
        ({"mean": "T", "over": "lower"}, 2.5),
        ({"max": "T", "over": "lower"}, 5),
        ({"value": "T", "at": [0.3, 0.1, 0]}, 0.6),
        ({"max": "u"}, 10),
        ({"min": "u:y"}, -8),
        ({"value": "u:0", "at": [1.1, 1]}, 3.3),
        ({"integral": "p", "over": "lower"}, 1),
        ({"max": "heat"}, 8),
        ({"max": "heat", "time": 2.5}, 5),
        ({"mean": "heat"}, 2),
        ({"integral": "heat"}, 32),
        ({"max": "heat", "at": [0.7, 1]}, 2.8),
        ({"value": "heat", "at": [0.7, 1], "time": 2}, 1.4),
        ({"max": "force"}, 5),
        ({"integral": "force"}, 13.5),
        ({"value": "force", "time": 1}, 5),
        ({"value": "mass"}, 7),
    ],
)
def test_values(definition, expected):
    measure = measure_of(definition)
    output = next(each for each in DATA.output_parts if each.name == measure.output)
    np.testing.assert_allclose(measure.quantity.of(output.values, output.space), [expected, 2 * expected])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6))
def test_invariants_are_those_of_the_eigenvalues(entries):
    xx, yy, zz, xy, yz, xz = entries
    solid = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    plane = np.array([[xx, xy, 0], [xy, yy, 0], [0, 0, 0]])
    for values, axes, tensor in ((entries, 3, solid), (solid.ravel(), 3, solid), ([xx, yy, xy], 2, plane)):
        values = np.array([values], float)
        picks = picks_of(values, axes)
        principal = np.linalg.eigvalsh(tensor)[::-1]
        assert [picks[f"principal_{k}"](values)[0] for k in (1, 2, 3)] == pytest.approx(principal, abs=1e-6)
        assert picks["von_mises"](values)[0] == pytest.approx(
            np.linalg.norm(principal - np.roll(principal, 1)) / 2**0.5
        )
        assert picks["xy"](values)[0] == xy


def test_the_names_of_components_give_their_order():
    picks = picks_of(np.ones((1, 6)), 3, ["S11", "S12", "S13", "S22", "S23", "S33"])
    values = np.array([[5.0, 0, 0, 5, 2, 5]])
    assert [picks[name](values)[0] for name in ("principal_1", "zy", "S23")] == pytest.approx([7, 2, 2])


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        ({"maximum": "T"}, r"`quantities.q.maximum`.*Did you mean 'max'"),
        ({"max": "T", "min": "T"}, "exactly one of"),
        ({"max": "haet"}, "Did you mean 'heat'"),
        ({"max": "u:z"}, "asks for 'z', which 'u' does not have"),
        ({"max": "T:von_mises"}, "does not have"),
        ({"max": "T", "over": "tpo"}, r"`quantities.q.over`.*Did you mean 'top'"),
        ({"value": "T"}, r"`quantities.q.at` is missing"),
        ({"value": "T", "at": [5, 1]}, "a point in the mesh, within 0 to 2, 0 to 2"),
        ({"max": "T", "time": 1}, "is steady"),
        ({"max": "heat", "time": 5}, "a time from 0 to 4"),
        ({"value": "force"}, r"`quantities.q.time` is missing"),
        ({"max": "force", "over": "top"}, "needs a field"),
        ("T", "must be a table"),
    ],
)
def test_a_mistake_gets_its_key(definition, words):
    with pytest.raises(ValueError, match=words):
        measure_of(definition)
