"""Small datasets of each kind that a surrogate must learn."""

import numpy as np

import fem
from keras_minn.native.runner import Runner
from keras_minn.search.fit import Settings, search
from keras_minn.search.plan import Plan
from keras_minn.search.training_set import TrainingSet

GRID = fem.Mesh.grid(7, 6)


def samples_of(data):
    return TrainingSet(data.samples, 0, Plan.of(data.samples, 20))


def searched(data, budget, machine, **settings):
    return search(data, Settings(budget, **settings), machine)


def predicted(fit, inputs, mesh=None):
    """An array for a lone output, and else a dict."""
    found = Runner(fit.model)(np.asarray(inputs), mesh)
    return found.get(None, found)


def waves(space, p):
    x = (space.nodes - space.nodes.min(axis=0)) / np.ptp(space.nodes, axis=0)
    return p[:, :1] * np.cos(3 * x[:, 0]) + p[:, 1:] * np.sin(2 * x[:, -1])


def snapshots(kind, n=80):
    rng = np.random.default_rng(0)
    p = rng.uniform(-1, 1, (n, 2))
    if kind == "parameters to vectors":
        space = fem.FESpace(GRID, components=2)
        signs = np.resize([1, -1], space.dim)
        return fem.Dataset(p * [1e-5, 1e5], 1 + signs * waves(space, p) ** 2, None, space)
    if kind == "an interval to cells":
        source, target = fem.FESpace(fem.Mesh.interval(0, 1, 30)), fem.FESpace(GRID, degree=0)
        return fem.Dataset(waves(source, p), 1 + waves(target, p) ** 2, source, target)
    if kind == "two fields and a parameter":
        space, other = fem.FESpace(GRID), fem.FESpace(fem.Mesh.grid(5, 9))
        f, mu = rng.normal(size=(n, space.dim)), rng.uniform(1, 2, (n, 1))
        return fem.Dataset([f, waves(other, p), 1e4 * mu], mu * abs(f) + waves(space, p), [space, other, None], space)
    x, y = GRID.points.T
    mesh = {
        "plane": lambda: GRID,
        "micrometres and gigapascals": lambda: fem.Mesh(1e-6 * GRID.points, GRID.cells),
        "graded": lambda: fem.Mesh(np.expm1(5 * GRID.points), GRID.cells),
        "stretched": lambda: fem.Mesh(GRID.points * [1000, 1], GRID.cells),
        "surface": lambda: fem.Mesh(np.column_stack([np.cos(3 * x), np.sin(3 * x), 2 * y]), GRID.cells),
        "interval": lambda: fem.Mesh.interval(0, 1, 40),
        "solid": lambda: fem.Box((0, 0, 0), (1, 1, 1)).mesh(0.7),
        "tiny": lambda: fem.Mesh.grid(4, 4),
    }[kind]()
    # Rough inputs and a local law, which only shared weights learn from so few samples.
    f = rng.normal(size=(n, len(mesh.points)))
    units = (1e-7, 1e9) if kind.startswith("micro") else (1, 1)
    return fem.Dataset(units[0] * f, units[1] * (1 + abs(f)), fem.FESpace(mesh))


def decay(p, times, space=None):
    """`(runs, steps, dim)`: two waves that fade at their own rates."""
    x = (space or fem.FESpace(GRID)).nodes[:, 0]
    t = np.asarray(times)[..., None]
    return p[:, :1, None] * np.exp(-t) * np.cos(3 * x) + np.exp(-p[:, 1:, None] * t) * (2 + x)


def growth(first, times):
    """The solution of `u' = u (1 - u)` at each node, from a rough initial field."""
    return 1 / (1 + (1 / first[:, None] - 1) * np.exp(-np.asarray(times))[:, None])


def runs(kind, n=40):
    rng, space, times = np.random.default_rng(0), fem.FESpace(GRID), np.linspace(0, 1, 6)
    p, first = rng.uniform(1, 2, (n, 2)), rng.uniform(0.1, 0.9, (n, space.dim))
    if kind == "parameters":
        return fem.Dataset(p, decay(p, times), None, space, times=times)
    if kind == "uneven steps":
        return fem.Dataset(first, growth(first, times**2), space, times=times**2)
    if kind == "no first step":
        return fem.Dataset(first, growth(first, times[1:]), space, times=times[1:])
    if kind == "a load history":
        loads = rng.normal(size=(n, len(times)))
        sums = np.cumsum(loads, axis=1)[..., None] - loads[:, :1, None]
        return fem.Dataset(loads, sums * (1 + space.nodes[:, 0]), None, space, times=times)
    if kind == "numbers":
        return fem.Dataset(first[:, :2], {"u": growth(first[:, :2], times)}, output_space={"u": None}, times=times)
    return fem.Dataset(first, growth(first, times), space, times=times)


def rough_pair(n=24):
    """Two outputs that need a network, and so are learnt together; then two more on the cells."""
    rng, mesh = np.random.default_rng(0), fem.Mesh.interval(0, 1, 7)
    space, cells = fem.FESpace(mesh), fem.FESpace(mesh, 0)
    f = rng.normal(size=(n, space.dim))
    outputs = {"a": 1e3 * (1 + abs(f)), "b": f.clip(0) + 1, "c": 5 + abs(f[:, 1:]), "d": 1e-2 * (3 + f[:, :-1] ** 2)}
    return fem.Dataset(f, outputs, space, {"a": space, "b": space, "c": cells, "d": cells})


def remeshed_lines(n=24):
    """Intervals that are each meshed anew, with a vector field and a parameter as inputs."""
    rng = np.random.default_rng(0)
    meshes = [fem.Mesh.interval(0, rng.uniform(1, 2), int(rng.integers(6, 10))) for _ in range(n)]
    fields = [[3, 300] + [1, 50] * rng.normal(size=(len(mesh.points), 2)) for mesh in meshes]
    p = rng.uniform(1, 2, (n, 1))
    outputs = {"u": [k * f[:, 0] + f[:, 1] / 100 for k, f in zip(p, fields, strict=True)], "v": [f**2 for f in fields]}
    scalars, vectors = fem.FESpace(meshes[0]), fem.FESpace(meshes[0], components=2)
    return fem.Dataset([fields, p], outputs, [vectors, None], {"u": scalars, "v": vectors}, meshes=meshes)
