import re
import shutil
import threading
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from fem import FESpace, Mesh
from fem.problems import BY_NAME, Advection, Darcy, OxygenTransfer, PorousMedia, Problem

STEPS = {"area": 0.6, "brain": 0.11, "darcy": 0.3, "kuramoto": 15, "advection": 0.01}
SCALE = 1.0


class Ramp(Problem):
    input_space = None

    def __init__(self, mesh, shape=np.sin):
        super().__init__(mesh)
        self._shape = shape

    def draw(self, rng):
        return rng.uniform()

    def solve(self, c):
        return self._shape(c * self.output_space.nodes[:, 0])


def same(a, b, n=None):
    return np.array_equal(a.inputs[:n], b.inputs[:n]) and np.array_equal(a.outputs[:n], b.outputs[:n])


@pytest.fixture
def solved(monkeypatch):
    """The number of samples in each block that OxygenTransfer solves."""
    counts, original = [], OxygenTransfer._solve_rows
    monkeypatch.setattr(OxygenTransfer, "_solve_rows", lambda p, x: counts.append(len(x)) or original(p, x))
    return counts


@pytest.mark.parametrize("name", BY_NAME)
def test_a_dataset_solves_its_samples_however_many_there_are(name):
    if name == "stokes" and not find_spec("sfepy"):
        pytest.skip("needs sfepy")
    kind = BY_NAME[name]
    settings, fine = ({"resolution": 21}, {"fine": True}) if kind is Darcy else ({}, {})
    settings |= {"step": 0.25} if name == "kuramoto" else {}
    problem = kind(kind.default_mesh(STEPS.get(name, 0.25)), **settings)
    data = problem.dataset(19, seed=5, jobs=1)
    np.testing.assert_array_equal(data.inputs, problem.sample(19, 5))
    np.testing.assert_array_equal(data.outputs[17], problem.solve(problem.sample(19, 5, **fine)[17]))
    assert same(data, problem.dataset(3, seed=5), 3)
    assert not np.array_equal(data.inputs[:2], problem.sample(2, 6))
    assert data.outputs.std(0).max() > 0
    for bad, message in (np.ones(1234), "shape"), (data.inputs[0] * np.nan, "NaN"):
        with pytest.raises(ValueError, match=message):
            problem.solve(bad)


@pytest.mark.filterwarnings("error:.*cannot be sent")
def test_workers_change_nothing():
    class Local(Problem):  # travels by value, as a class in a script or notebook does
        input_space = None

        def draw(self, rng):
            return rng.normal(size=2)

        def solve(self, c):
            return self.output_space.nodes @ c

    for problem in PorousMedia(Mesh.grid(9, 9)), Local(Mesh.grid(3, 3)):
        assert same(problem.dataset(40, jobs=1), problem.dataset(40, jobs=2))


def test_a_problem_that_cannot_travel_is_solved_here():
    problem = Ramp(Mesh.grid(3, 3))
    problem.lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be sent"):
        assert same(problem.dataset(40, jobs=2), problem.dataset(40, jobs=1))


def test_the_cache_solves_only_what_is_missing(tmp_path, solved):
    def run(n):
        solved.clear()
        return OxygenTransfer(Mesh.grid(8, 8)).dataset(n, jobs=1, cache=tmp_path)

    first = run(20)
    assert same(run(20), first) and solved == []
    assert same(run(18), first, 18) and solved == []
    longer = run(40)
    assert same(longer, first, 20) and solved == [16, 8]
    damaged = sorted(tmp_path.rglob("*.npz"))[1]
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert same(run(40), longer) and solved == [16]


def test_an_interrupted_run_goes_on(tmp_path, solved, monkeypatch):
    problem, original = OxygenTransfer(Mesh.grid(8, 8)), OxygenTransfer._solve_rows

    def interrupt(self, inputs):
        if len(solved) == 2:
            raise KeyboardInterrupt
        return original(self, inputs)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OxygenTransfer, "_solve_rows", interrupt)
        problem.dataset(40, jobs=1, cache=tmp_path)
    resumed = problem.dataset(40, jobs=1, cache=tmp_path)
    assert solved == [16, 16, 8]
    assert same(resumed, problem.dataset(40))


def test_runs_may_share_a_cache(tmp_path):
    results = []

    def run():
        results.append(Advection().dataset(1500, jobs=1, cache=tmp_path))

    threads = [threading.Thread(target=run) for _ in range(2)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert same(*results) and same(results[0], Advection().dataset(1500))
    assert len(list(tmp_path.glob("*/*"))) == 6


def test_changed_settings_never_get_stale_samples(tmp_path, monkeypatch):
    def check(problem, seed=0):
        assert same(problem.dataset(20, seed, jobs=1, cache=tmp_path), problem.dataset(20, seed, jobs=1))

    mesh = Mesh.grid(6, 6)
    problem = OxygenTransfer(mesh)
    check(problem)
    check(problem, seed=1)
    check(OxygenTransfer(Mesh(mesh.points * 1.1, mesh.cells)))
    problem.diffusion = 0.5
    check(problem)
    assert same(problem.dataset(2), OxygenTransfer(mesh, 0.5).dataset(2))

    first = Ramp(mesh).sample(1)[0, 0]  # each change below leaves the first sample as it was
    for factor in 2, 3:
        check(Ramp(mesh, lambda x, k=factor: x * (1 if x.max() == first else k)))
        monkeypatch.setitem(globals(), "SCALE", factor)
        check(Ramp(mesh, lambda x: x * (1 if x.max() == first else SCALE)))
    check(Ramp(mesh, lambda x: x * (1 if x.max() == first else 4)))
    check(Ramp(mesh, lambda x: x * (1 if x.max() == first else 5)))
    for text in "12":  # and this one shows in no attribute or code
        (tmp_path / "scale").write_text(text)
        check(Ramp(mesh, lambda x: x * float((tmp_path / "scale").read_text())))


def test_an_unchanged_subclass_finds_its_cache(tmp_path):
    for _ in range(2):
        Ramp(Mesh.grid(3, 3), lambda x: 2 * x).dataset(20, cache=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_subclass_may_define_sample(tmp_path):
    class Sweep(Ramp):
        def sample(self, n, seed=0):
            return np.linspace(0, 1, n)

    for n in 20, 40:
        data = Sweep(Mesh.interval(0, 1, 4)).dataset(n, cache=tmp_path)
        np.testing.assert_allclose(data.outputs[:, -1], np.sin(np.linspace(0, 1, n)))


def test_stored_caches_still_load_and_newer_ones_are_refused(tmp_path, fixtures, monkeypatch):
    shutil.copytree(fixtures / "sample_cache_v1", tmp_path / "cache")
    problem = Advection(Mesh([0, 0.5, 1], [(0, 1), (1, 2)]), width=0.5)
    truth = problem.dataset(3)
    monkeypatch.setattr(Advection, "_solve", None)
    np.testing.assert_allclose(problem.dataset(3, cache=tmp_path / "cache").outputs, truth.outputs)
    np.savez(next(tmp_path.rglob("*.npz")), version=2)
    with pytest.raises(ValueError, match="Upgrade"):
        problem.dataset(3, cache=tmp_path / "cache")


def test_a_failed_solve_yields_no_sample():
    with pytest.raises(RuntimeError, match="did not converge on sample"):
        Ramp(Mesh.grid(3, 3), lambda x: np.where(x > 0.97, np.nan, x)).dataset(200, jobs=1)


def test_a_subclass_may_choose_its_output_space():
    problem = Ramp(Mesh.grid(3, 3))
    problem.output_space = FESpace(problem.mesh, degree=0)
    problem.note = "assigning a setting keeps the space"
    assert problem.dataset(2).outputs.shape == (2, 8)


def test_the_manuals_examples_run():
    docs = Path(__file__).parents[3] / "docs"
    manual, paper = ((docs / name).read_text(encoding="utf-8") for name in ("problems.md", "paper.md"))
    assert re.findall(r"^### ([a-z-]+)$", paper, re.M) == list(BY_NAME)
    scope = {"__name__": "__main__"}
    for example in re.findall(r"```python\n(.*?)```", manual, re.S):
        assert len(example.splitlines()) <= 20
        exec(example, scope)
    data = scope["Screened"](scope["fem"].Mesh.grid(20, 20)).dataset(4)
    mass, stiffness = data.output_space.mass_matrix, data.output_space.stiffness_matrix
    np.testing.assert_allclose((0.01 * stiffness + mass) @ data.outputs.T, mass @ data.inputs.T, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Advection().dataset(0), "`n`"),
        (lambda: Advection().dataset(2, seed=-1), "`seed`"),
        (lambda: Advection().dataset(2, jobs=0), "`jobs`"),
        (lambda: Advection(Mesh.grid(3, 3)), "1D mesh"),
        (lambda: PorousMedia("mesh.msh"), "takes a Mesh"),
        (lambda: Problem(), "no default mesh"),
        (lambda: Ramp(Mesh.grid(3, 3), lambda x: x[1:]).dataset(2), "output_space"),
        (lambda: type("P", (Problem,), {"draw": lambda *_: 1})(Mesh.grid(3, 3)).dataset(2), "input_space"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("width", "fits"), [(0.005, False), (0.006, True)])
def test_only_the_wider_pulse_allows_the_papers_error_on_50_modes(width, fits):
    """No network on a basis can beat the projection onto it, and the paper's has an error of 42.63%."""
    train, test = Advection(width=width).dataset(1000, jobs=1).split(750)
    modes = np.linalg.svd(train.outputs, full_matrices=False)[2][:50]
    norm = test.output_space.norm
    errors = norm(test.outputs @ modes.T @ modes - test.outputs) / norm(test.outputs)
    assert (errors.mean() < 0.4263) == fits
