"""Runs in time, several outputs and shapes that vary, on datasets that others made.

    python -m benchmarks.outside_jobs FOLDER [JOB ...]

FOLDER holds the `.npz` files that `docs/performance.md` lists. Each job is `minn.train` with its default settings.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import markdown
from fem.morph.nearest import Nearest
from fem.output import Output
from fem.shapes import stacked
from keras_minn.engines import compared

Arrays = dict[str, np.ndarray]


def runs(arrays: Arrays) -> fem.Dataset:
    mesh, x, y = fem.Mesh(arrays["points"], arrays["cells"]), arrays["inputs"], arrays["outputs"]
    space = fem.FESpace(mesh, components=y.shape[3] if y.ndim == 4 else 1)
    return fem.Dataset(x, y, space if x.shape[1] == space.dim else None, space, times=arrays["times"])


def flow(*names: str) -> Callable[[Arrays], fem.Dataset]:
    def dataset(arrays: Arrays) -> fem.Dataset:
        mesh, u = fem.Mesh(arrays["points"], arrays["cells"]), arrays["outputs"]
        vectors, scalars = fem.FESpace(mesh, components=2), fem.FESpace(mesh)
        outputs = {
            "velocity": u,
            "pressure": arrays["pressure"],
            "squared norm": vectors.norm(u.reshape(len(u), -1)) ** 2,
        }
        spaces = {"velocity": vectors, "pressure": scalars, "squared norm": None}
        return fem.Dataset(arrays["inputs"], {k: outputs[k] for k in names}, None, {k: spaces[k] for k in names})

    return dataset


def moved(parameters: int, arrays: Arrays) -> fem.Dataset:
    """From the meshes, and only the leading so many parameters."""
    meshes, y = (
        [fem.Mesh(points, arrays["cells"]) for points in arrays["moved_points"]],
        np.atleast_3d(arrays["outputs"]),
    )
    space = fem.FESpace(meshes[0], components=y.shape[2])
    return fem.Dataset(arrays["inputs"][:, :parameters] if parameters else None, y, None, space, meshes=meshes)


def by_sample(arrays: Arrays, name: str, starts: str = "point_starts") -> list[np.ndarray]:
    return np.split(arrays[name], arrays[starts][1:-1])


def meshes_of(arrays: Arrays) -> list[fem.Mesh]:
    return list(map(fem.Mesh, by_sample(arrays, "points"), by_sample(arrays, "cells", "cell_starts")))


def quench(arrays: Arrays) -> fem.Dataset:
    meshes = meshes_of(arrays)
    runs = [each.T for each in by_sample(arrays, "temperature")]
    return fem.Dataset(arrays["inputs"], runs, None, fem.FESpace(meshes[0]), meshes=meshes, times=arrays["times"])


def plates(arrays: Arrays) -> fem.Dataset:
    meshes = meshes_of(arrays)
    outputs = {name: by_sample(arrays, name) for name in ("displacement", "von_mises")} | {
        "compliance": arrays["compliance"]
    }
    spaces = {"displacement": fem.FESpace(meshes[0], 1, 2), "von_mises": fem.FESpace(meshes[0]), "compliance": None}
    arrays |= {"train": np.arange(400), "test": np.arange(400, len(meshes))}
    return fem.Dataset(arrays["angle"], outputs, None, spaces, meshes=meshes)


def remeshed(names: Sequence[str], arrays: Arrays) -> fem.Dataset:
    """These fields and numbers, from the inputs and each sample's own mesh."""
    meshes = meshes_of(arrays)
    outputs, spaces = {}, {}
    for name in names:
        is_field = len(arrays[name]) == len(arrays["points"])
        outputs[name] = by_sample(arrays, name) if is_field else arrays[name]
        spaces[name] = fem.FESpace(meshes[0], components=arrays[name][0].size) if is_field else None
    return fem.Dataset(arrays["inputs"], outputs, None, spaces, meshes=meshes)


FLOW = "velocity", "pressure", "squared norm"
# The file, its dataset, the budget, and how many steps of each run train.
JOBS: dict[str, tuple[str, Callable[[Arrays], fem.Dataset], float, int | None]] = {
    "heat": ("smithers_unsteady_heat", runs, 90, None),
    "beam": ("tignn_beam3d", runs, 90, None),
    "allen-cahn": ("allen_cahn", runs, 120, 11),
    "flow": ("smithers_backstep", flow(*FLOW), 60, None),
    **{f"{name} alone": ("smithers_backstep", flow(name), 60, None) for name in FLOW},
    "hole": ("pina_holed_poisson", partial(moved, 0), 90, None),
    "sag": ("dalton_beam2d", partial(moved, 2), 90, None),
    "plates": ("plates", plates, 300, None),
    "quench": ("quench", quench, 60, None),
    "brackets": ("brackets", partial(remeshed, ("displacement", "von_mises")), 60, None),
    "brackets without a mesh": ("brackets", partial(remeshed, ("displacement", "von_mises")), 60, None),
    "plastic": ("plastic_bracket", partial(remeshed, ("displacement", "stress")), 60, None),
    "hydrofoils": ("hydrofoils", partial(remeshed, ("velocity",)), 90, None),
}


RATES = {"brackets without a mesh": 5000}


def without_meshes(surrogate: minn.Surrogate, test: fem.Dataset) -> str:
    """The errors of the predicted meshes' fields at the true points, and of their boundaries over the size."""
    predictions = surrogate.predict(test.inputs, warn=False)
    meshes = [surrogate.mesh_for(row) for row in test.inputs]
    found = []
    for output in test.output_parts:
        carried = []
        for mesh, true, values in zip(meshes, test.meshes, predictions[output.name], strict=True):
            space = fem.FESpace(mesh, components=output.space.components)
            carried.append(space.evaluate(values, true.points, tolerance=1).ravel())
        found.append(f"{output.name} {100 * output.errors(stacked(carried)).mean():.3g}")
    misses = []
    for mesh, true in zip(meshes, test.meshes, strict=True):
        gaps = Nearest(true.points[true.boundary_facets])(mesh.points[np.unique(mesh.boundary_facets)]).gaps
        misses.append(np.sqrt(np.mean(gaps**2)) / np.ptp(true.points, axis=0).max())
    return "; ".join([*found, f"the boundary's points {100 * np.mean(misses):.2g}"])


def errors(output: Output, predictions: np.ndarray, trained: int | None) -> Iterator[tuple[str, float]]:
    if trained is None or output.times is None:
        yield output.name, output.errors(predictions).mean()
        if output.name == "von_mises":
            yield (
                "its peak",
                np.mean([abs(a.max() / b.max() - 1) for a, b in zip(predictions, output.values, strict=True)]),
            )
        return
    for label, steps in (("the trained steps", slice(trained)), ("the steps beyond", slice(trained, None))):
        part = replace(output, values=output.values[:, steps], times=output.times[steps])
        yield label, part.errors(predictions[:, steps]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB", help=", ".join(JOBS))
    args = parser.parse_args()
    print(markdown(("job", "test errors, %", "training, s", "predictions a second", "chosen"), []))
    for job in args.jobs:
        name, build, budget, steps = JOBS[job]
        arrays = dict(np.load(args.folder / f"{name}.npz"))
        data, horizon = build(arrays), None
        train, test = data.take(arrays["train"]), data.take(arrays["test"])
        if steps:
            early = {"outputs": arrays["outputs"][:, :steps], "times": arrays["times"][:steps]}
            train, horizon = build(arrays | early).take(arrays["train"]), float(arrays["times"][-1])
        started = time.perf_counter()
        surrogate = minn.train(train, budget, test=test, verbose=0, horizon=horizon, rate=RATES.get(job))
        seconds = time.perf_counter() - started
        found = "; ".join(f"{k} {100 * e:.3g}" for pair in compared(surrogate, test) for k, e in errors(*pair, steps))
        if job in RATES:
            found = without_meshes(surrogate, test)
        report = surrogate.report
        print(f"| {job} | {found} | {seconds:.0f} | {report['rate']:,.0f} | {report['chosen']} |", flush=True)


if __name__ == "__main__":
    main()
