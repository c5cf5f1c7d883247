"""Each problem against a truth that does not come from its own solver."""

from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import solve_bvp, solve_ivp
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist
from scipy.special import i0, i1

from fem import Disk, Mesh, problems
from fem.problems import _porous_media
from fem.problems._cholesky import Cholesky
from fem.problems._kernels import voronoi_distance

needs_sfepy = pytest.mark.skipif(not find_spec("sfepy"), reason="needs sfepy")


def reference(shared, name):
    data = np.load(shared / "data" / f"{name}.npz")
    return Mesh(data["points"], data["cells"]), data


def rate(error, coarse, fine):
    return np.log2(error(coarse) / error(fine))


def test_distance_on_a_square():
    problem = problems.DistanceFamily(Mesh.grid(11, 11))
    x, y = problem.mesh.points.T
    np.testing.assert_allclose(problem.solve([0.95, 0.5, 2]), np.exp(x / 2) * abs(1 - 2 * y), atol=1e-12)
    np.testing.assert_allclose(problem.solve([1, 0, 1]), 1 - y, atol=1e-12)  # no vertex is above m1
    sides = np.hypot(np.minimum(x, 1 - x), np.maximum(0.5 - y, 0))
    np.testing.assert_allclose(problem.solve([0.45, 0, 1]), np.minimum(sides, 1 - y), atol=1e-12)


def test_area_is_the_weighted_mean_over_cells():
    problem = problems.AreaOperator(Mesh([(0, 0), (0, 1), (-1, 0), (3, 0)], [(0, 1, 2), (0, 3, 1)]))
    steep = np.sqrt(5)
    np.testing.assert_allclose(problem.solve([0, 0, 0, 6]), [(1 + 3 * steep) / 4] * 2 + [1, steep])


def test_maximal_equals_brute_force():
    problem = problems.MaximalOperator(Disk((0, 0), 1).mesh(0.25))
    f, space = problem.sample(1)[0], problem.output_space
    distances, shares = cdist(space.nodes, space.nodes), space.mass_matrix.sum(1)
    balls = distances <= np.linspace(problem.mesh.h, 2, 50)[:, None, None] + 1e-12
    np.testing.assert_allclose(problem.solve(f), (balls @ (shares * abs(f)) / (balls @ shares)).max(0))


def test_advection_is_a_normal_density():
    problem = problems.Advection()
    u, x = problem.solve([0.3]), problem.mesh.points[:, 0]
    assert [np.trapezoid(u * (x - 0.3) ** k, x) for k in range(3)] == pytest.approx([1, 0, 0.005**2])


@pytest.mark.parametrize("cell_type", ["triangle", pytest.param("quad", marks=needs_sfepy)])
def test_porous_media_converges_at_second_order(cell_type):
    def error(side):
        problem = problems.PorousMedia(Mesh.grid(side, side, cell_type=cell_type))
        x = np.pi * problem.mesh.points[:, 0]
        u = 1 + np.cos(x) / 2
        f = u + np.pi**2 * (u**2 * np.cos(x) - u * np.sin(x) ** 2) / 2
        return problem.output_space.norm(problem.solve(f) - u)

    assert rate(error, 17, 33) == pytest.approx(2, abs=0.15)


@given(st.integers(0, 999), st.sampled_from([0, 1e-4, 1e-2, 1, 1e3]))
def test_porous_media_conserves_mass_at_any_scale(seed, scale):
    problem = problems.PorousMedia(Mesh.grid(9, 9))
    f, shares = scale * problem.sample(1, seed)[0], problem.output_space.mass_matrix.sum(1)
    assert shares @ problem.solve(f) == pytest.approx(shares @ f)


def test_porous_media_raises_if_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(_porous_media, "_MOST_STEPS", 2)
    with pytest.raises(RuntimeError, match="did not converge"):
        problems.PorousMedia(Mesh.grid(9, 9)).dataset(2)


def test_porous_media_converges_where_the_solution_varies_along_both_axes():
    def error(side):
        problem = problems.PorousMedia(Mesh.grid(side, side))
        x, y = (np.pi * problem.mesh.points * (1, 2)).T
        u = 1 + np.cos(x) * np.cos(y) / 2
        slopes = np.pi**2 * ((np.sin(x) * np.cos(y)) ** 2 / 4 + (np.cos(x) * np.sin(y)) ** 2)
        return problem.output_space.norm(problem.solve(u + 5 * np.pi**2 * u**2 * (u - 1) - 2 * u * slopes) - u)

    assert rate(error, 17, 33) == pytest.approx(2, abs=0.15)


def test_porous_media_agrees_with_fenics(shared):
    mesh, data = reference(shared, "porous_media")
    assert abs(problems.PorousMedia(mesh).solve(data["inputs"]) - data["outputs"]).max() < 1e-8


def flux(space, u, on):
    """The flow along each axis through the straight walls whose points satisfy `on`."""
    points, facets = space.mesh.points, space.mesh.boundary_facets
    facets = facets[on(*points[facets].T).all(0)]
    lengths = np.linalg.norm(points[facets[:, 0]] - points[facets[:, 1]], axis=1)
    return lengths @ space.evaluate(u, points[facets].mean(1))


@needs_sfepy
def test_stokes_inflow_equals_outflow():
    problem = problems.StokesChannels(problems.StokesChannels.default_mesh(0.1))
    space, u = problem.output_space, problem.solve([0.7, 1, 0.5, 0.2, 0])
    inflow, outflow = (flux(space, u, lambda x, y, at=at: np.isclose(x, at))[0] for at in (0, 4.3))
    bottom, top = (flux(space, u, lambda x, y, at=at: np.isclose(y, at))[1] for at in (0, 2))
    assert inflow == pytest.approx(outflow + top - bottom, abs=1e-12)
    assert [inflow, top, -bottom] == pytest.approx([0.4 / 3, 1.5 * 0.43 / 6, 0.2 * 0.43 / 6], rel=0.15)
    assert abs(space.evaluate(u, [(2, 0.63), (2, 0.69), (3.75, 0.3), (0, 1.5)])).max() < 1e-12


@needs_sfepy
def test_stokes_converges_to_poiseuille_flow_in_a_named_channel():
    def error(side):
        grid = Mesh.grid(3 * side, side)
        sides = grid.boundaries
        names = {"inlet": sides["right"], "outlet": sides["left"], "leak1": sides["top"][:3]}
        problem = problems.StokesChannels(Mesh(grid.points * (0.6, 0.2001), grid.cells, names))
        space = problem.output_space
        truth = space.interpolate(lambda x: 100 * x[:, 1:] * (0.2 - x[:, 1:]) * (-1, 0))
        return space.norm(problem.solve([0.1, 0, 0, 0, 0]) - truth) / space.norm(truth)

    assert error(17) < 0.01
    assert rate(error, 9, 17) > 1.8


def test_brain_follows_the_logistic_curve_at_first_order():
    starts = np.array([1e-6, 0.01, 0.5, 0.95])
    truth = np.maximum(np.log(9 * (1 - starts) / starts) / 1000, 0)
    for step in 1e-4, 1e-5:
        tau = problems.BrainRecovery(Mesh.grid(3, 3), step).solve(np.outer(starts, np.ones(9)))
        assert (abs(tau.T - truth) <= step * (1 + 500 * truth)).all()


def test_brain_front_has_the_fisher_speed():
    mesh = Mesh.interval(0, 1, 400)
    tau = problems.BrainRecovery(mesh, 2e-5).solve(mesh.points[:, 0] < 0.05)
    assert 0.2 / (tau[360] - tau[280]) == pytest.approx(2 * np.sqrt(0.1 * 1000), rel=0.03)


def test_brain_in_the_plane_agrees_with_finite_differences():
    def start(x, y):
        return 0.3 + 0.2 * np.cos(20 * np.pi * x) * np.cos(10 * np.pi * y)

    def change(t, u):
        v = np.pad(u.reshape(41, 41), 1, mode="reflect")
        laplacian = (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * v[1:-1, 1:-1]) / 0.0025**2
        return 0.1 * laplacian.ravel() + 1000 * u * (1 - u)

    grid, times = Mesh.grid(41, 41), np.linspace(0, 0.005, 501)
    mesh = Mesh(grid.points / 10, grid.cells)
    u = solve_ivp(change, (0, 0.005), start(*mesh.points.T), t_eval=times, rtol=1e-6, atol=1e-9).y
    truth = np.array([np.interp(0.9, row, times) for row in u])
    tau = problems.BrainRecovery(mesh, 5e-6).solve(start(*mesh.points.T))
    assert abs(tau - truth).max() < 0.05 * np.ptp(truth)


def test_brain_agrees_with_fenics(shared):
    mesh, data = reference(shared, "brain_recovery")
    tau = problems.BrainRecovery(mesh).solve(data["inputs"][:16])
    assert abs(tau - data["outputs"][:16]).max() < 2.01e-4


def test_darcy_converges_to_the_series_solution():
    def error(resolution):
        problem = problems.Darcy(Mesh.grid(5, 5), resolution)
        x, y = np.pi * problem.mesh.points.T[:, :, None, None]
        j, k = np.arange(1, 200, 2)[:, None], np.arange(1, 200, 2)
        truth = (16 / np.pi**4 * np.sin(j * x) * np.sin(k * y) / (j * k * (j**2 + k**2))).sum((1, 2)) / 3
        return abs(problem.solve(np.full(25, 3)) - truth).max()

    assert rate(error, 17, 33) == pytest.approx(2, abs=0.1)


def test_darcy_with_a_varying_permeability_on_a_disk():
    problem = problems.Darcy(Disk((0, 0), 1).mesh(0.15), resolution=30)
    squares = (problem.mesh.points**2).sum(1)
    np.testing.assert_allclose(problem.solve(1 + squares), np.log(2 / (1 + squares)) / 4, atol=1e-3)


def test_darcy_phases_have_the_fields_correlation():
    problem = problems.Darcy(Mesh.grid(5, 5), resolution=17)
    a, k = problem.sample(2000), np.arange(17)
    assert set(a.flat) == {3, 12}
    x, y = (np.cos(np.pi * np.outer(axis, k)) * np.where(k, 2**0.5, 1) for axis in problem.mesh.points.T)
    modes = (x[:, :, None] * y[:, None] / (np.pi**2 * (k[:, None] ** 2 + k**2) + 9)).reshape(25, -1)[:, 1:]
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    truth = 2 / np.pi * np.arcsin(np.clip(modes @ modes.T, -1, 1))  # of the signs of two Gaussians
    np.testing.assert_allclose(np.corrcoef(a.T), truth, atol=0.08)


@pytest.mark.parametrize(("nu", "tolerance"), [(1.0, 1e-3), (2.5, 1e-5)])
def test_kuramoto_agrees_with_an_adaptive_integrator(nu, tolerance):
    mesh = problems.KuramotoSivashinsky.default_mesh(2**0.5 * 4)
    x, k = np.arange(400) / 4, 2 * np.pi / 100 * np.arange(101)

    def change(t, v):
        return (k**2 - nu * k**4) * v - 0.5j * k * np.fft.rfft(np.fft.irfft(v, 400) ** 2)[:101]

    start = np.fft.rfft(np.pi + np.cos(2 * np.pi * x / 100) + 0.1 * np.cos(4 * np.pi * x / 100))[:101]
    stiff = sparse.diags_array(k**2 - nu * k**4 - 1j * np.pi * k, format="csc")
    times = np.linspace(0, 100, 25)
    modes = solve_ivp(change, (0, 100), start, "BDF", times, jac=stiff, rtol=1e-9, atol=1e-9).y
    truth = np.fft.irfft(modes, 400, axis=0)[::16].ravel()
    found = problems.KuramotoSivashinsky(mesh).solve([nu])
    assert np.linalg.norm(found - truth) < tolerance * np.linalg.norm(truth)


def test_oxygen_converges_to_the_bessel_solution():
    def error(h):
        problem = problems.OxygenTransfer(Disk((0, 0), 1).mesh(h), diffusion=0.1)
        p = 1 / problem.mesh.measure
        k, r = np.sqrt((1 + p) / 0.1), np.linalg.norm(problem.mesh.points, axis=1)
        truth = p / (1 + p) * (1 - 0.01 * i0(k * r) / (0.1 * k * i1(k) + 0.01 * i0(k)))
        return problem.output_space.norm(problem.solve(np.ones(len(r))) - truth)

    assert error(0.1) < 5e-5
    assert rate(error, 0.2, 0.1) > 1.6


def test_oxygen_with_uneven_vessels_converges_to_the_radial_solution():
    def change(r, y):
        p = (0.1 + r**2) / (0.6 * np.pi)
        return np.vstack([y[1], (y[0] - (1 - y[0]) * p) / 0.1])

    def ends(centre, wall):
        return np.array([centre[1], 0.1 * wall[1] + 0.01 * wall[0]])

    radial = solve_bvp(change, ends, np.linspace(0, 1, 50), np.zeros((2, 50)), S=np.diag([0.0, -1.0]), tol=1e-8)

    def error(h):
        problem = problems.OxygenTransfer(Disk((0, 0), 1).mesh(h), diffusion=0.1)
        r = np.linalg.norm(problem.mesh.points, axis=1)
        return problem.output_space.norm(problem.solve(0.1 + r**2) - radial.sol(r)[0])

    assert error(0.1) < 1e-3
    assert rate(error, 0.2, 0.1) > 1.6


def test_oxygen_agrees_with_fenics(shared):
    mesh, data = reference(shared, "oxygen")
    for diffusion, name in (0.01, "outputs"), (0.1, "outputs_diffusion_0_1"):
        assert abs(problems.OxygenTransfer(mesh, diffusion).solve(data["inputs"]) - data[name]).max() < 1e-10


@given(st.integers(0, 999), st.integers(2, 40))
def test_vessels_are_the_voronoi_edges(seed, count):
    rng = np.random.default_rng(seed)
    x, seeds = rng.random((200, 2)), rng.random((count, 2))
    diagram = Voronoi(np.vstack([seeds, [(-50, -50), (-50, 50), (50, -50), (50, 50)]]))
    a, b = diagram.vertices[[ends for ends in diagram.ridge_vertices if min(ends) >= 0]].transpose(1, 0, 2)
    along = np.clip(((x[:, None] - a) * (b - a)).sum(2) / ((b - a) ** 2).sum(1), 0, 1)
    truth = np.linalg.norm(a + along[..., None] * (b - a) - x[:, None], axis=2).min(1)
    np.testing.assert_allclose(voronoi_distance(x.T.copy(), seeds), truth, atol=1e-9)


def test_hypoxia_falls_with_the_density_of_vessels():
    problem = problems.OxygenTransfer(Disk((0, 0), 1).mesh(0.07))
    means = [problem.hypoxic_fraction(problem.solve(problem.sample(96, 0, d))).mean() for d in (1, 3, 10)]
    assert means == pytest.approx([0.31, 0.08, 0.008], rel=0.2, abs=0.005)
    radius = np.linalg.norm(problem.mesh.points, axis=1)
    assert problem.hypoxic_fraction(radius / 5) == pytest.approx(0.25, abs=0.01)


@given(st.integers(0, 999), st.integers(1, 20))
def test_cholesky_equals_dense_solves(seed, samples):
    rng = np.random.default_rng(seed)
    links = sparse.random_array((30, 30), density=0.1, rng=rng)
    typical = sparse.csr_array(links + links.T + 20 * sparse.eye_array(30))
    rows, columns = typical.tocoo().coords
    scales, loads = rng.uniform(1, 2, (30, samples)), rng.normal(size=(30, samples))
    free = np.sort(rng.permutation(30)[:25])
    found = Cholesky(typical, free).solve(loads, typical.data[:, None] * scales[rows] * scales[columns])
    inverse = np.linalg.inv(typical.toarray()[np.ix_(free, free)])
    np.testing.assert_allclose(found[free], inverse @ (loads / scales)[free] / scales[free], atol=1e-12)
    assert not np.delete(found, free, 0).any()


@pytest.mark.parametrize("name", ["area", "maximal", "porous-media", "brain", "oxygen"])
def test_a_mesh_turned_into_space_gives_the_same_solution(name):
    grid = Mesh.grid(9, 9)
    flat = Mesh(grid.points / 4, grid.cells)
    tilted = Mesh(flat.points @ np.array([[0.6, 0, 0.8], [0, 1, 0]]), flat.cells)
    data = problems.BY_NAME[name](tilted).dataset(2)
    np.testing.assert_allclose(problems.BY_NAME[name](flat).solve(data.inputs), data.outputs, atol=1e-8)


GRID = Mesh.grid(3, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.BrainRecovery(GRID).solve(np.zeros(9)), RuntimeError, "never reach"),
        (lambda: problems.BrainRecovery(GRID).solve(np.full(9, 2)), ValueError, "between 0 and 1"),
        (lambda: problems.BrainRecovery(GRID, step=0.01), ValueError, "at most"),
        (lambda: problems.Darcy(GRID, 5).solve(np.zeros(9)), ValueError, "positive permeability"),
        (lambda: problems.KuramotoSivashinsky(GRID).solve([-1]), ValueError, "positive nu"),
        (lambda: problems.KuramotoSivashinsky(step=0.5).solve([0.01]), RuntimeError, "did not converge"),
        (lambda: problems.OxygenTransfer(GRID).solve(np.zeros(9)), ValueError, "needs vessels"),
        (lambda: problems.OxygenTransfer(GRID).sample(1, density=0), ValueError, "density"),
        (lambda: problems.OxygenTransfer(GRID).hypoxic_fraction([1]), ValueError, "nodal values"),
        (lambda: problems.OxygenTransfer(GRID, diffusion=0), ValueError, "diffusion"),
        (lambda: problems.StokesChannels(GRID), ValueError, "leak1"),
        (lambda: problems.MaximalOperator(Mesh.interval(0, 9, 2)), ValueError, "Refine"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
