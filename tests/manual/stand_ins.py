"""Small stand-ins for what the manual's examples take for granted: the reader's arrays, spaces, models and files.

Their outputs are linear in their inputs, so that training ends early.
"""

import shutil
from functools import cache
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import fem
import keras_minn as minn
from keras_minn.report import load_model, write_results
from tests.fem.ellipses import ellipse, save

SAMPLES = 30
TIMES = np.linspace(0, 1, 5)
GRID = fem.Mesh.grid(9, 9)
MESH = fem.Mesh(GRID.points / 2, GRID.cells, boundaries={"wall": GRID.boundary_facets})
SPACE = fem.FESpace(MESH)
PARAMETERS = np.random.default_rng(0).uniform(1, 2, (SAMPLES, 2))


def field(points, parameters, in_time=False):
    """The values at `points` for one row of `parameters`, or for several."""
    values = 3 + parameters @ points.T
    return values[..., None, :] * (1 + TIMES[:, None]) if in_time else values


def build_model():
    return keras.Sequential([keras.Input((SPACE.dim,)), minn.MeshInformed(SPACE, SPACE, 0.2)])


@cache
def dataset(in_time=False, on_shapes=False):
    """A steady one on one mesh has a field as its input, and the others have parameters."""
    times = TIMES if in_time else None
    if on_shapes:
        meshes = [ellipse(*axes, rings=2, seed=k) for k, axes in enumerate(PARAMETERS[::-1])]
        rows = [field(mesh.points, row, in_time) for mesh, row in zip(meshes, PARAMETERS, strict=True)]
        return fem.Dataset(PARAMETERS, rows, None, fem.FESpace(meshes[0]), meshes=meshes, times=times)
    u = field(MESH.points, PARAMETERS, in_time)
    return fem.Dataset(PARAMETERS, u, None, SPACE, times=times) if in_time else fem.Dataset(u, 2 * u + 1, SPACE)


def names_for(code):
    """The names that an example may use without defining them. Its keywords tell which kind of data it is about."""
    in_time = "times=" in code
    on_shapes = "meshes=" in code or "mesh=" in code
    data = dataset(in_time, on_shapes)
    train, test = data.split(SAMPLES - 10)
    steady = field(MESH.points, PARAMETERS)
    names = {"fem": fem, "keras": keras, "minn": minn, "np": np, "tf": tf}
    names |= {"mesh": MESH, "space": SPACE, "V": SPACE, "W": SPACE, "U": SPACE, "t": TIMES}
    names |= {"data": data, "dataset": data, "train": train, "test": test}
    names |= {"inputs": test.inputs, "new_inputs": test.inputs, "predictions": test.outputs}
    names |= {"parameters": PARAMETERS, "new_parameters": PARAMETERS[:2], "d": PARAMETERS.sum(axis=1)}
    names |= {"u": data.outputs, "rows": data.outputs, "s": 2 * steady}
    names |= {"load": steady, "stiffness": 2 * steady, "displacement": 3 * steady}
    names |= {"x": steady, "y": 2 * steady + 1, "loss": minn.L2Loss(SPACE)}
    names |= {"model": build_model(), "build_model": build_model}
    if on_shapes:
        names |= {"meshes": list(data.meshes), "new_mesh": ellipse(1.5, 1.5, rings=2)}
    return names


def write_files_for(code, store):
    """Write the files that an example reads into the working directory, unless it or an earlier one writes them.

    `store` is a folder that keeps the trained stand-ins from one page to the next.
    """

    def lacks(name):
        return f'"{name}' in code and f'.save("{name}' not in code and not Path(name).exists()

    if lacks("results"):
        shutil.copytree(_results(store, "times=" in code, "mesh=" in code), "results")
    if lacks("surrogate.onnx"):
        minn.export_onnx(load_model(_results(store, False, False)), "surrogate.onnx")
    if lacks("inputs.npy"):
        np.save("inputs.npy", dataset().inputs.astype("float32"))
        np.save("outputs.npy", dataset().outputs.astype("float32"))
    if lacks("demo"):
        _write_demo(Path("demo"))


@cache
def _results(store, in_time, on_shapes):
    folder = store / f"results-{in_time}-{on_shapes}"
    train, test = dataset(in_time, on_shapes).split(SAMPLES - 10)
    write_results(folder, minn.fit_surrogate(train, 1, verbose=0), train, test, {}, 1.0, {})
    return folder


def _write_demo(folder):
    """As many runs as the demo makes, under the same names, but each on a few nodes."""
    mesh = fem.Mesh.grid(4, 4)
    lines = ["run,power,cooling"]
    folder.mkdir()
    for k, row in enumerate(np.random.default_rng(0).uniform(1, 2, (300, 2))):
        save(folder / "runs" / f"run_{k}.vtu", mesh, {"heating": field(mesh.points, row)})
        lines.append(f"run_{k}.vtu,{row[0]},{row[1]}")
    (folder / "design.csv").write_text("\n".join(lines))
