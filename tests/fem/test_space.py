import math
import os
import pickle
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fem
from fem import _topology
from fem._cells import CELLS
from fem.assembly import _import, _sfepy, linear

needs_sfepy = pytest.mark.skipif(not _import.installed(), reason="sfepy is not installed")
TYPES = ["line", "triangle", "quad", "tetra", "hexahedron"]
SIMPLICES = ["line", "triangle", "tetra"]
ELEMENTS = [(t, p, False) for t in TYPES for p in (1, 2, 3)] + [("triangle", 1, True), ("tetra", 1, True)]


def cube(cell_type, n, jitter=0.15):
    """The unit cube, with its inner points moved and all points renumbered."""
    d, rng = CELLS[cell_type].dim, np.random.default_rng(0)
    steps = np.array(list(product(range(n + 1), repeat=d)))
    box = ["line", "quad", "hexahedron"][d - 1]
    corners = steps[(steps < n).all(axis=1)][:, None] + CELLS[box].vertices.astype(int)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), (n + 1,) * d)
    points = (steps + jitter * rng.uniform(-1, 1, steps.shape) * (steps % n != 0)) / n
    if cell_type != box:
        cells = _topology.simplices(box, cells)
        cells = rng.permuted(cells, axis=1)
    elif d > 1:
        turn = [1, 2, 3, 0] if d == 2 else [0, 4, 5, 1, 3, 7, 6, 2]
        cells[::3] = cells[::3][:, turn]
    order = rng.permutation(len(points))
    return fem.Mesh(points[order], np.argsort(order)[cells])


def space_on(mesh, degree=1, components=1, bubble=False):
    if (degree > 1 or bubble or mesh.cell_type not in SIMPLICES) and not _import.installed():
        pytest.skip("sfepy is not installed")
    return fem.FESpace(mesh, degree, components, bubble)


def sphere(h):
    ball = fem.Ball((0, 0, 0), 1).mesh(h)
    return fem.Mesh(ball.points, ball.boundary_facets)


@pytest.mark.parametrize(("cell_type", "degree", "bubble"), ELEMENTS)
def test_polynomials_are_integrated_and_evaluated_exactly(cell_type, degree, bubble):
    space, p = space_on(cube(cell_type, 2), degree, bubble=bubble), degree
    d = space.mesh.dim
    u = space.interpolate(lambda x: x[:, 0] ** p)
    v = space.interpolate(lambda x: x[:, 0] ** (p - 1) * x[:, -1])
    assert u @ space.mass_matrix @ v == pytest.approx(1 / (4 * p) if d > 1 else 1 / (2 * p + 1), rel=1e-11)
    assert u @ space.stiffness_matrix @ u == pytest.approx(p**2 / (2 * p - 1), rel=1e-11)
    assert u @ space.boundary_mass_matrix() @ u == pytest.approx(1 + 2 * (d - 1) / (2 * p + 1), rel=1e-11)
    x = np.vstack([np.random.default_rng(1).random((50, d)), space.nodes])
    np.testing.assert_allclose(space.evaluate(v, x), x[:, 0] ** (p - 1) * x[:, -1], atol=1e-11)
    on_boundary = np.isclose(np.abs(space.nodes - 0.5).max(axis=1), 0.5)
    np.testing.assert_array_equal(space.boundary_dofs(), np.flatnonzero(on_boundary))
    rule = space.quadrature(8 if bubble else 2 * p)
    weights = sparse.diags_array(rule.weights)
    assert abs(rule.values.T @ weights @ rule.values - space.mass_matrix).max() < 1e-13
    np.testing.assert_allclose(rule.gradients[0] @ u, p * rule.points[:, 0] ** (p - 1), atol=1e-10)


@pytest.mark.parametrize(("cell_type", "degree", "bubble"), ELEMENTS)
def test_solutions_converge_at_the_right_rate(cell_type, degree, bubble):
    def exact(x):
        return np.sin(x @ [1.0, 0.7, 1.3][: x.shape[1]] + 0.3)

    errors, d = [], CELLS[cell_type].dim
    for n in (2, 4) if d == 3 else (4, 8):
        space = space_on(cube(cell_type, n, jitter=0), degree, bubble=bubble)
        rule = space.quadrature(2 * degree + 2)
        load = rule.values.T @ (rule.weights * exact(rule.points)) * (1 + sum([1, 0.49, 1.69][:d]))
        matrix, fixed = space.stiffness_matrix + space.mass_matrix, space.boundary_dofs()
        u, free = np.zeros(space.dim), np.setdiff1d(np.arange(space.dim), fixed)
        u[fixed] = exact(space.nodes[fixed])
        u[free] = spsolve(matrix[free][:, free], (load - matrix @ u)[free])
        errors.append(math.sqrt(rule.weights @ (rule.values @ u - exact(rule.points)) ** 2))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("cell_type", TYPES)
def test_degree_zero(cell_type):
    errors = []
    for n in (2, 4):
        space = space_on(cube(cell_type, n, jitter=0), 0)
        rule, u = space.quadrature(2), space.interpolate(lambda x: x[:, 0])
        errors.append(math.sqrt(rule.weights @ (rule.values @ u - rule.points[:, 0]) ** 2))
    assert errors[0] / errors[1] == pytest.approx(2)
    space = space_on(cube(cell_type, 3), 0)
    np.testing.assert_allclose(space.mass_matrix.toarray(), np.diag(space.mesh.cell_measures), atol=1e-15)
    np.testing.assert_allclose(space.evaluate(np.arange(space.dim), space.nodes), np.arange(space.dim))
    assert space.stiffness_matrix.nnz == 0
    corners = space.mesh.points[space.mesh.cells]
    on_a_side = [(corners == end).sum(axis=1) >= len(CELLS[cell_type].facets[0]) for end in (0, 1)]
    np.testing.assert_array_equal(space.boundary_dofs(), np.flatnonzero(np.any(on_a_side, axis=(0, 2))))
    assert space.boundary_mass_matrix().sum() == pytest.approx(2 * space.mesh.dim)


@needs_sfepy
@pytest.mark.parametrize("cell_type", ["triangle", "tetra"])
def test_bubble_mass_is_exact(cell_type):
    cell = CELLS[cell_type]
    k = cell.dim + 1
    space = fem.FESpace(fem.Mesh(cell.vertices, [range(k)]), bubble=True)
    # The bubble is k^k times the product of the barycentric coordinates.
    assert space.mass_matrix[k, k] == pytest.approx(k ** (2 * k) * 2**k / math.factorial(3 * k - 1), rel=1e-12)


@needs_sfepy
@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
@pytest.mark.parametrize("cell_type", SIMPLICES)
def test_closed_forms_agree_with_sfepy(cell_type, scale, monkeypatch):
    monkeypatch.setattr("fem.assembly._sfepy._CHUNK", 200)
    unit = cube(cell_type, 3)
    mesh = fem.Mesh(unit.points * scale, unit.cells)
    for kind, degree in [("mass", 0), ("mass", 1), ("stiffness", 1)]:
        ours = getattr(fem.FESpace(mesh, degree), f"{kind}_matrix")
        theirs = _sfepy.matrix(kind, mesh, degree, False, linear.basis(mesh, degree).cell_dofs)
        assert abs(ours - theirs).max() < 1e-12 * abs(ours).max()


@pytest.mark.parametrize("order", range(9))
@pytest.mark.parametrize("cell_type", TYPES)
def test_quadrature_is_exact_to_its_order(cell_type, order):
    rule = space_on(cube(cell_type, 2)).quadrature(order)
    x, a = rule.points, order // 2
    exact = 1 / (order + 1) if x.shape[1] == 1 else 1 / ((a + 1) * (order - a + 1))
    assert rule.weights @ (x[:, 0] ** a * x[:, -1] ** (order - a)) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(("degree", "bubble"), [(1, False), (2, False), (1, True)])
def test_vector_spaces_interleave(degree, bubble):
    space = space_on(fem.Mesh.grid(4, 3), degree, 2, bubble)
    u = space.interpolate(lambda x: x * [1, 2])
    np.testing.assert_allclose(u[1::2], 2 * space.nodes[1::2, 1])
    np.testing.assert_allclose(space.norm([u, 2 * u]), np.sqrt(5 / 3) * np.array([1, 2]))
    assert u @ space.mass_matrix @ u == pytest.approx(5 / 3)
    assert u @ space.stiffness_matrix @ u == pytest.approx(5)
    assert u @ space.boundary_mass_matrix("top") @ u == pytest.approx(1 / 3 + 4)
    np.testing.assert_array_equal(space.boundary_dofs("left"), np.flatnonzero(space.nodes[:, 0] == 0))
    x = np.array([[0.2, 0.3], [1, 1], [0.5, 0.9]])
    np.testing.assert_allclose(space.evaluate([u, -u], x), [x * [1, 2], -x * [1, 2]])
    assert space.evaluate(u, np.zeros((0, 2))).shape == (0, 2)


def test_surface():
    space = fem.FESpace(sphere(0.4))
    z = space.nodes[:, 2]
    assert space.norm(z) ** 2 == pytest.approx(4 * np.pi / 3, rel=0.04)
    assert z @ space.stiffness_matrix @ z / space.norm(z) ** 2 == pytest.approx(2, rel=0.02)
    x = np.random.default_rng(0).normal(size=(200, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    np.testing.assert_allclose(space.evaluate(z, x), x[:, 2], atol=0.03)
    assert len(space.boundary_dofs()) == space.boundary_mass_matrix().nnz == 0
    with pytest.raises(ValueError, match="outside"):
        space.evaluate(z, [[0, 0, 0.5]])
    with pytest.raises(ValueError, match="surface"):
        fem.FESpace(space.mesh, 2)


def test_evaluation_on_a_graded_mesh_finds_the_right_cell():
    grid = fem.Mesh.grid(15, 15)
    space = fem.FESpace(fem.Mesh(grid.points ** [5, 1], grid.cells), 0)
    weights = np.random.default_rng(0).dirichlet([0.5] * 3, space.dim)
    x = np.einsum("cv,cvd->cd", 0.997 * weights + 0.001, space.mesh.points[space.mesh.cells])
    np.testing.assert_array_equal(space.evaluate(np.arange(space.dim), x), np.arange(space.dim))


def test_callers_cannot_corrupt_a_space():
    space = fem.FESpace(fem.Mesh.grid(3, 3))
    space.mass_matrix.data[:] = 0
    space.interpolate(lambda x: x.__imul__(0)[:, 0])
    assert space.mass_matrix.sum() == pytest.approx(1)
    assert space.nodes.max() == 1
    with pytest.raises(ValueError, match="read-only"):
        space.nodes[0] = 5


@needs_sfepy
def test_spaces_pickle_after_use():
    space = fem.FESpace(fem.Mesh.grid(3, 3), 3, 2)
    mass = space.mass_matrix
    assert abs(pickle.loads(pickle.dumps(space)).mass_matrix - mass).max() == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.norm(np.ones(8)), r"\(9,\)"),
        (lambda s: s.evaluate(np.ones(9), [[0.5, 0.5], [2, 2]]), "Point 1.*outside"),
        (lambda s: s.evaluate(np.ones(9), [[1.001, 0.5]], tolerance=0), "outside"),
        (lambda s: s.evaluate(np.ones(9), [[0, 0, 0]]), r"\(n, 2\)"),
        (lambda s: s.evaluate(np.ones(9), [[0, np.nan]]), "finite"),
        (lambda s: s.interpolate(lambda x: x[0]), r"x\[:, 0\]"),
        (lambda s: s.boundary_dofs("inlet"), "left"),
        (lambda s: fem.FESpace(s.mesh, 4), "degree"),
        (lambda s: fem.FESpace(s.mesh, 2, bubble=True), "bubble"),
        (lambda s: fem.FESpace(s.mesh, components=0), "components"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(fem.FESpace(fem.Mesh.grid(3, 3)))


def test_without_sfepy(monkeypatch):
    monkeypatch.setitem(sys.modules, "sfepy", None)
    mesh = fem.Mesh.grid(3, 3)
    assert fem.FESpace(mesh).mass_matrix.sum() == pytest.approx(1)
    with pytest.raises(ImportError, match=r"pip install -U pip.*scikit-build<1.*--build-constraint"):
        fem.FESpace(mesh, 2)


@needs_sfepy
def test_sfepy_leaves_no_trace(tmp_path):
    (tmp_path / "site_cfg.py").write_text("open('ran', 'w').close()")
    script = """if True:
        import sys, numpy, fem
        options, mesh = numpy.get_printoptions(), fem.Mesh.grid(3, 3)
        assert fem.FESpace(mesh).dim == 9
        assert not {"sfepy", "gmsh", "meshio", "matplotlib", "tensorflow"} & set(sys.modules)
        fem.FESpace(mesh, 2).stiffness_matrix
        assert "sfepy" in sys.modules and numpy.get_printoptions() == options
    """
    environment = os.environ | {"HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert [path.name for path in tmp_path.iterdir()] == ["site_cfg.py"]


@pytest.mark.parametrize(("cell_type", "degree", "bubble"), ELEMENTS)
def test_gradient_and_divergence_of_a_linear_field_and_its_interpolation(cell_type, degree, bubble):
    mesh = cube(cell_type, 2)
    space = space_on(mesh, degree, mesh.dim, bubble)
    slopes = np.random.default_rng(0).normal(size=(mesh.dim, mesh.dim))

    def field(x):
        return 1 + x @ slopes.T

    u = space.interpolate(field)
    np.testing.assert_allclose(space.gradient_matrix @ u, np.tile(slopes.ravel(), len(mesh.cells)), atol=1e-10)
    np.testing.assert_allclose(space.divergence_matrix @ u, np.full(len(mesh.cells), slopes.trace()), atol=1e-10)
    np.testing.assert_allclose(space.integral_matrix() @ u, field(np.full(mesh.dim, 0.5)), atol=1e-10)
    other = space_on(cube(cell_type, 3), 0, mesh.dim)
    np.testing.assert_allclose(space.interpolation_matrix(other) @ u, other.interpolate(field), atol=1e-10)
    points = np.random.default_rng(1).random((5, mesh.dim))
    np.testing.assert_allclose(space.evaluation_matrix(points) @ u, field(points).ravel(), atol=1e-10)


@pytest.mark.parametrize(("cell_type", "degree", "bubble"), ELEMENTS)
def test_any_function_meets_the_divergence_theorem_and_regions_add_up(cell_type, degree, bubble):
    plain = cube(cell_type, 2)
    regions = {"first": [0], "rest": np.arange(1, len(plain.cells))}
    mesh = fem.Mesh(plain.points, plain.cells, regions=regions).with_boundary("far", lambda x: x[:, 0] == 1)
    space = space_on(mesh, degree, 1, bubble)
    u = np.random.default_rng(0).normal(size=space.dim)
    along_x = (space.gradient_matrix @ u)[:: mesh.dim]
    flux = space.integral_matrix("far") - space.integral_matrix(lambda x: x[:, 0] == 0)
    assert mesh.cell_measures @ along_x == pytest.approx((flux @ u).item())
    parts = space.integral_matrix("first") + space.integral_matrix("rest")
    np.testing.assert_allclose(parts @ u, space.integral_matrix() @ u)
    assert space.integral_matrix("first").sum() == pytest.approx(mesh.cell_measures[0])


def test_a_gradient_on_a_surface_is_tangential_and_that_of_degree_0_is_zero():
    grid = fem.Mesh.grid(3, 3)
    slope = fem.Mesh(np.column_stack([grid.points, grid.points[:, 0]]), grid.cells)
    gradient = fem.FESpace(slope).gradient_matrix @ slope.points[:, 2]
    np.testing.assert_allclose(gradient, np.tile([0.5, 0, 0.5], 8), atol=1e-12)
    assert fem.FESpace(grid, 0).gradient_matrix.nnz == 0


def test_a_boundary_by_condition_keeps_the_mesh_and_its_source():
    grid = fem.Mesh.grid(5, 5)
    mesh = fem.Mesh(np.vstack([[9, 9], grid.points]), grid.cells + 1, {"top": grid.boundaries["top"] + 1})
    named = mesh.with_boundary("inlet", lambda x: (x[:, 0] == 0) & (x[:, 1] < 0.6))
    assert (list(mesh.boundaries), list(named.boundaries)) == (["top"], ["top", "inlet"])
    np.testing.assert_array_equal(named.source_indices, np.arange(1, 26))
    np.testing.assert_array_equal(named.cells, mesh.cells)
    space = fem.FESpace(pickle.loads(pickle.dumps(named)))
    assert space.boundary_dofs("inlet").tolist() == [0, 1, 2]
    assert space.boundary_mass_matrix("inlet").sum() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda V: V.divergence_matrix, "components=2"),
        (lambda V: V.integral_matrix("wall"), "no region or boundary named 'wall'"),
        (lambda V: V.interpolation_matrix(V.coarsen(2)), "use evaluation_matrix"),
        (lambda V: V.interpolation_matrix(fem.FESpace(V.mesh, components=2)), "`target` has 2"),
        (lambda V: V.evaluation_matrix([(3, 3)]), "outside the mesh"),
        (lambda V: V.boundary_dofs(lambda x: x[0] == 0), r"first coordinate is x\[:, 0\]"),
        (lambda V: V.boundary_dofs(lambda x: x[:, 0]), "truth values"),
        (lambda V: V.mesh.with_boundary("corner", lambda x: x.sum(axis=1) == 0), "1 of the boundary's 8 points"),
        (lambda V: V.mesh.with_boundary("side", "x == 0"), "function of points"),
    ],
)
def test_a_matrix_or_a_boundary_that_does_not_exist_is_refused(ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(fem.FESpace(fem.Mesh.grid(3, 3)))
