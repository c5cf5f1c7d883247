"""`make demo`: a solver's result files become a surrogate, by the two commands that you would type.

The solver is a small one for the section of a heat sink, which a chip warms from below and the air cools.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc

import fem

# In m, W for each m of depth, W/(m K) and W/(m2 K).
RANGES = {"chip_x": (0.01, 0.07), "power": (200, 400), "conductivity": (50, 200), "cooling": (40, 120)}
CHIP_RADIUS = 0.006
RUNS, NEW_DESIGNS = 300, 5
WRITTEN = ("runs", "design.csv", "surrogate", "new.csv", "new.npy", "new.png")


def heat_sink(cell_size: float) -> fem.FESpace:
    shape: fem.geometry.Shape = fem.Rectangle((0, 0), (0.08, 0.006))
    for x in np.linspace(0, 0.076, 8):
        shape |= fem.Rectangle((x, 0), (x + 0.004, 0.036))
    return fem.FESpace(shape.mesh(cell_size))


def solve(space: fem.FESpace, designs: np.ndarray) -> np.ndarray:
    """The temperature above the air's, at each node, for each row of `designs`."""
    (x, y), surface, rows = space.nodes.T, space.boundary_mass_matrix(), []
    for chip_x, power, conductivity, cooling in designs:
        load = surface @ (np.exp(-(((x - chip_x) / CHIP_RADIUS) ** 2)) * (y < 1e-9))
        matrix = sparse.csc_array(conductivity * space.stiffness_matrix + cooling * surface)
        rows.append(spsolve(matrix, power * load / load.sum()))
    return np.array(rows)


def draw_designs() -> tuple[np.ndarray, np.ndarray]:
    """Those to learn from, which fill the ranges evenly, and a few new ones."""
    low, high = np.transpose(list(RANGES.values()))
    designs = qmc.scale(qmc.Halton(len(RANGES), seed=0).random(RUNS), low, high)
    return designs, np.random.default_rng(0).uniform(low, high, (NEW_DESIGNS, len(RANGES)))


def claim(folder: Path) -> None:
    """Go on only if what the demo replaces is an earlier demo's."""
    mark = folder / ".made-by-demo"
    taken = [name for name in WRITTEN if (folder / name).exists()]
    if taken and not mark.exists():
        sys.exit(f"{folder / taken[0]} exists, and the demo did not write it. Move it away, and run the demo again.")
    folder.mkdir(exist_ok=True)
    mark.touch()


def write_runs(folder: Path, mesh: fem.Mesh, temperatures: np.ndarray) -> None:
    folder.mkdir(exist_ok=True)
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    for k, values in enumerate(temperatures):
        meshio.write_points_cells(folder / f"run{k}.vtu", points, [("triangle", mesh.cells)], {"heating": values})


def keras_minn(line: str) -> None:
    """Show a command, and run it. It replaces what an earlier demo wrote."""
    line += " --overwrite"
    print(f"\n$ keras-minn {line}", flush=True)
    if status := subprocess.run([sys.executable, "-m", "keras_minn", *shlex.split(line)]).returncode:
        sys.exit(status)


def draw(path: Path, space: fem.FESpace, design: np.ndarray, truth: np.ndarray, prediction: np.ndarray) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.4), layout="constrained")
    inputs = "Chip at {:.3f} m, {:.0f} W/m, conductivity {:.0f} W/(m K), cooling {:.0f} W/(m² K)"
    figure.suptitle(inputs.format(*design), fontweight="bold")
    limit = abs(prediction - truth).max()
    for ax, title, values in zip(axes, ("the solver", "the surrogate"), (truth, prediction), strict=False):
        space.plot(values, ax, cmap="inferno", vmin=truth.min(), vmax=truth.max())
        ax.set_title(f"{title}, K above the air")
    space.plot(prediction - truth, axes[2], cmap="RdBu_r", vmin=-limit, vmax=limit).set_title("their difference, K")
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell-size", type=float, default=0.0012, help="in metres")
    parser.add_argument("--time", type=float, default=60, help="the most seconds for `train`")
    args = parser.parse_args()

    claim(folder := Path("demo"))
    space = heat_sink(args.cell_size)
    print(f"Simulating {RUNS} heat sinks on {space.dim:,} nodes: demo/design.csv, demo/runs/*.vtu", flush=True)
    designs, new = draw_designs()
    write_runs(folder / "runs", space.mesh, solve(space, designs))
    for name, rows in {"design.csv": designs, "new.csv": new}.items():
        np.savetxt(folder / name, rows, delimiter=",", header=",".join(RANGES), comments="")

    keras_minn(f"train --inputs demo/design.csv --outputs demo/runs:heating --out demo/surrogate --time {args.time:g}")
    keras_minn("predict demo/surrogate --inputs demo/new.csv --out demo/new.npy")

    truth, predictions = solve(space, new), np.load(folder / "new.npy")
    errors = space.norm(predictions - truth) / space.norm(truth)
    worst = errors.argmax()
    draw(folder / "new.png", space, new[worst], truth[worst], predictions[worst])
    print(f"\nOn {NEW_DESIGNS} new designs the error is {errors.mean():.2%}. demo/new.png shows the worst of them.")
    print(f"Open the report: {(folder / 'surrogate' / 'report.html').resolve()}")


if __name__ == "__main__":
    main()
