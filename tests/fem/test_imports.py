import subprocess
import sys
from pathlib import Path

import numpy as np

import fem

SLOW = (
    *("gmsh", "h5py", "joblib", "matplotlib", "meshio", "numba", "openpyxl", "psutil", "sfepy", "tensorflow", "tqdm"),
    *("scipy.fft", "scipy.io", "scipy.spatial", "scipy.special", "scipy.stats", "fem.problems"),
)


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=Path(fem.__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_reading_inputs_and_writing_predictions_loads_nothing_slow(tmp_path):
    mesh = fem.Mesh.grid(9, 9)
    x = np.arange(1, 5)[:, None] * mesh.points[:, 0]
    fem.Dataset.read(mesh, x, x**2).save(tmp_path / "known.npz")
    script = """if True:
        import sys, pathlib, fem
        from fem.read_inputs import read_inputs
        from fem.snapshots.writing import write_field
        known = fem.Dataset.load(pathlib.Path(sys.argv[1], "known.npz"))
        for name in ("u.npy", "u.npz", "u.csv"):
            path = pathlib.Path(sys.argv[1], name)
            write_field(path, known.inputs, known.output_space, known.output_layout, "u", False, False)
            assert (read_inputs(known, [path]).rows == known.inputs).all()
        print(*sys.modules)
    """
    assert not set(SLOW) & set(run(script, tmp_path))


def test_submodules_are_attributes_after_a_bare_import():
    run("import fem; fem.problems.Darcy, fem.io.read_array, fem.plot.plot; assert not hasattr(fem, 'absent')")
