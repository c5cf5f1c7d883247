import json
import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from fem import Euclidean, Geodesic, Mesh, Periodic
from fem.distance import metric_from_config


def mask(metric, targets, sources, radius):
    indptr, indices = metric.neighbours(targets, sources, radius)
    assert (indptr.dtype, indices.dtype) == (np.int64, np.int32)
    rows = np.repeat(np.arange(len(targets)), np.diff(indptr))
    assert (np.diff(rows * len(sources) + indices) > 0).all()
    found = np.zeros((len(targets), len(sources)), bool)
    found[rows, indices] = True
    return found


def table(metric, a, b):
    return metric.between(np.repeat(a, len(b), 0), np.tile(b, (len(a), 1))).reshape(len(a), len(b))


def in_slot(x):
    return (abs(x[:, 0] - 0.5) < 0.1) & (x[:, 1] > 0.4)


def u_mesh(side, cell_type="triangle"):
    grid = Mesh.grid(side, side, cell_type=cell_type)
    return Mesh(grid.points, grid.cells[~in_slot(grid.points[grid.cells].mean(1))])


def u_points(n, seed):
    x = np.random.default_rng(seed).random((n, 2))
    return x[~in_slot(x)]


def u_distances(a, b):
    """Exact: the shortest route by way of the slot's two corners, with sight tested along each leg."""

    def sight(p, q):
        along = p[:, None, None] + np.linspace(0, 1, 400)[:, None] * (q[None] - p[:, None])[:, :, None]
        hidden = (abs(along[..., 0] - 0.5) < 0.1 - 1e-9) & (along[..., 1] > 0.4 + 1e-9)
        return np.where(hidden.any(-1), np.inf, cdist(p, q))

    corners = np.array([[0.4, 0.4], [0.6, 0.4]])
    routes = sight(a, corners)[:, None, :, None] + cdist(corners, corners) + sight(b, corners)[None, :, None]
    return np.minimum(sight(a, b), routes.min((2, 3)))


@given(st.integers(1, 3), st.floats(0, 2), st.integers(0, 99), st.booleans())
def test_straight_metrics_equal_brute_force(d, radius, seed, periodic):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(30, d)), rng.normal(size=(40, d))
    periods = [1.5, None, 0.7][:d] if periodic else [None] * d
    metric = Periodic(periods) if periodic else Euclidean()
    gaps = a[:, None] - b
    for axis, period in enumerate(periods):
        if period:
            gaps[..., axis] -= period * np.round(gaps[..., axis] / period)
    truth = np.linalg.norm(gaps, axis=2)
    assert (mask(metric, a, b, radius) == (truth <= radius)).all()
    assert metric.count(a, b, radius) == (truth <= radius).sum()
    np.testing.assert_allclose(table(metric, a, b), truth, atol=1e-12)
    np.testing.assert_allclose(metric.nearest(a, b), truth.min(1), atol=1e-12)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_ties_on_a_grid_are_inside(offset):
    grid, whole = Mesh.grid(11, 11), np.array(list(product(range(11), repeat=2)))
    mesh = Mesh(grid.points + offset, grid.cells)
    for metric in Euclidean(), Periodic([None, 5]), Geodesic(mesh):
        assert (mask(metric, mesh.points, mesh.points, 0.5) == (cdist(whole, whole) <= 5)).all()


def test_a_tiny_negative_coordinate_wraps():
    assert mask(Periodic([1]), [[-1e-20]], [[0.95], [0.5]], 0.1).tolist() == [[True, False]]


def test_a_large_pattern_is_lean_and_counted_closely():
    x = np.random.default_rng(0).random((60_000, 2))
    tracemalloc.start()
    indptr, indices = Euclidean().neighbours(x, x, 0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * len(indices)
    assert Euclidean().count(x, x, 0.02) == pytest.approx(len(indices), rel=0.02)
    for row in 0, 31_234, 59_999:
        truth = np.flatnonzero(np.linalg.norm(x - x[row], axis=1) <= 0.02)
        np.testing.assert_array_equal(indices[indptr[row] : indptr[row + 1]], truth)


@pytest.mark.parametrize("mesh", [Mesh.grid(3, 3), Mesh.grid(9, 14), Mesh.grid(5, 5, cell_type="quad")])
def test_geodesic_is_euclidean_in_a_convex_domain_even_below_the_cell_size(mesh):
    x = np.vstack([np.random.default_rng(0).uniform(-0.02, 1.02, (120, 2)), mesh.points])
    np.testing.assert_allclose(table(Geodesic(mesh), x, x), cdist(x, x), atol=1e-9)
    assert (mask(Geodesic(mesh), x, x, 0.05) == (cdist(x, x) <= 0.05)).all()


@pytest.mark.parametrize("mesh", [u_mesh(6), u_mesh(31), u_mesh(11, "quad")])
def test_geodesic_goes_round_a_u(mesh):
    metric, a, b = Geodesic(mesh), u_points(50, 1), u_points(60, 2)
    found, truth = table(metric, a, b), u_distances(a, b)
    assert (found >= truth - 1e-9).all()
    assert (found <= 1.05 * truth).all()
    np.testing.assert_allclose(found, table(metric, b, a).T)
    for radius in 0.05, 0.3, 0.8, np.inf:
        assert (mask(metric, a, b, radius) == (found <= radius)).all()
        assert metric.count(a, b, radius) == (found <= radius).sum()
    right = b[:, 0] > 0.6
    np.testing.assert_allclose(metric.nearest(a, b[right]), found[:, right].min(1))


def test_geodesic_does_not_cross_a_crack_of_no_width():
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)]
    metric = Geodesic(Mesh(points, [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)]))
    for x in 0.1, 0.8:
        assert metric.between([[x, 0.01]], [[x, -0.01]]) == pytest.approx(2 * np.hypot(x, 0.01))


def test_separate_pieces_are_infinitely_far():
    metric = Geodesic(Mesh([0, 1, 1.01, 2], [(0, 1), (2, 3)]))
    assert metric.between([[0.99]], [[1.02], [0.1]]).tolist() == [np.inf, pytest.approx(0.89)]
    assert mask(metric, [[0.99]], [[1.02], [0.1]], np.inf).tolist() == [[False, True]]
    assert metric.nearest([[0.99], [1.5]], [[1.02]]).tolist() == [np.inf, pytest.approx(0.48)]


def test_geodesic_follows_great_circles():
    z, turn = np.linspace(-1, 1, 802)[1:-1], 2.399963 * np.arange(800)
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    metric = Geodesic(Mesh(points, ConvexHull(points).simplices))
    x = np.random.default_rng(0).normal(size=(60, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    found = table(metric, x, x)
    np.testing.assert_allclose(found, np.arccos(np.clip(x @ x.T, -1, 1)), rtol=0.02, atol=1e-6)
    np.testing.assert_allclose(found, found.T)
    assert (mask(metric, x, x, 1.0) == (found <= 1.0)).all()


def test_geodesic_goes_round_a_solid_u():
    base = u_mesh(11, "quad")
    n = len(base.points)
    points = np.vstack([np.column_stack([base.points, np.full(n, z / 10)]) for z in range(5)])
    cells = np.vstack([np.hstack([base.cells + z * n, base.cells + (z + 1) * n]) for z in range(4)])
    flat = u_points(40, 3)
    z = np.random.default_rng(4).uniform(0, 0.4, len(flat))
    x, truth = np.column_stack([flat, z]), np.hypot(u_distances(flat, flat), z[:, None] - z)
    found = table(Geodesic(Mesh(points, cells)), x, x)
    assert (found >= truth - 1e-9).all()
    assert (found <= 1.15 * truth + 1e-9).all()


@pytest.mark.parametrize("metric", [Euclidean(), Periodic([1, None]), Geodesic(u_mesh(6))])
def test_config_round_trip(metric):
    config = json.loads(json.dumps(metric.get_config(), default=np.ndarray.tolist))
    x = u_points(20, 0)
    np.testing.assert_array_equal(table(metric_from_config(config), x, x), table(metric, x, x))


@given(st.integers(0, 2**32 - 1), st.sampled_from(["triangle", "quad"]), st.floats(0, 4))
def test_the_papers_geodesic_against_brute_force(seed, kind, radius):
    # Unit squares, of which some are missing, so that there are walls and separate pieces.
    rng = np.random.default_rng(seed)
    squares = rng.permutation(list(product(range(5), range(4))))[:11]
    shapes = (
        [[(0, 0), (1, 0), (1, 1), (0, 1)]] if kind == "quad" else [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]]
    )
    corners = np.array([square + shape for square in squares for shape in np.array(shapes)], float)
    points, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    cells, centroids = cells.reshape(len(corners), -1), corners.mean(1)
    paths = np.where([[bool({*a} & {*b}) for a in cells] for b in cells], cdist(centroids, centroids), np.inf)
    for via in range(len(cells)):
        paths = np.minimum(paths, paths[:, [via]] + paths[via])

    def first_cell(point):
        sides, offsets = np.roll(corners, -1, axis=1) - corners, point - corners
        return (sides[..., 0] * offsets[..., 1] >= sides[..., 1] * offsets[..., 0]).all(1).argmax()

    # Quarters put many points on the borders between cells.
    a, b = (squares[rng.integers(11, size=n)] + rng.integers(5, size=(n, 2)) / 4 for n in (9, 14))
    expected = paths[np.ix_([*map(first_cell, a)], [*map(first_cell, b)])]
    metric = metric_from_config(Geodesic(Mesh(points, cells, cell_type=kind), "centroids").get_config())
    np.testing.assert_allclose(table(metric, a, b), expected)
    np.testing.assert_allclose(metric._table(a, b, 1.0), expected)
    np.testing.assert_allclose(metric.nearest(a, b), expected.min(1))
    np.testing.assert_array_equal(mask(metric, a, b, radius), expected <= radius * (1 + 1e-9) + 1e-13)
    assert metric.count(a, b, radius) == mask(metric, a, b, radius).sum()


def test_the_papers_geodesic_gives_a_point_outside_the_nearest_cell(fixtures):
    metric = metric_from_config(json.loads((fixtures / "metrics_v2.json").read_text()))  # a square of two triangles
    assert metric.between([[0.5, -0.1]], [[0.9, 0.2], [-0.1, 0.5]]) == pytest.approx([0, 2**0.5 / 3])


def test_stored_configs_still_load(fixtures):
    metrics = [metric_from_config(c) for c in json.loads((fixtures / "metrics_v1.json").read_text())]
    distances = [metric.between([[0.1, 0.0]], [[0.9, 0.0]])[0] for metric in metrics]
    assert distances == pytest.approx([0.8, 0.2, 0.8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Euclidean().neighbours([[0, 0]], [[0]], 1), "same space"),
        (lambda: Euclidean().neighbours([[np.nan]], [[0]], 1), "NaN"),
        (lambda: Euclidean().neighbours([[0]], [[0]], -1), "radius"),
        (lambda: Euclidean().between(np.zeros((2, 1)), np.zeros((3, 1))), "as many rows"),
        (lambda: Periodic([0, 1]), "positive period"),
        (lambda: Periodic(3), "each axis"),
        (lambda: Periodic([1]).nearest([[0, 0]], [[0, 0]]), "each axis"),
        (lambda: Geodesic(np.zeros((3, 2))), "takes a Mesh"),
        (lambda: Geodesic(Mesh.grid(3, 3)).between([[5, 5]], [[0, 0]]), "far outside"),
        (lambda: Geodesic(Mesh.grid(3, 3), "centroids").between([[5, 5]], [[0, 0]]), "far outside"),
        (lambda: Geodesic(Mesh.grid(3, 3), "edges"), "'walk' or 'centroids'"),
        (lambda: Geodesic(Mesh.grid(3, 3)).between([[0]], [[0]]), "same domain"),
        (lambda: metric_from_config({"kind": "euclidean", "version": 3}), "Upgrade"),
        (lambda: metric_from_config({"kind": "taxicab"}), "Unknown metric"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
