"""Shapes that are each meshed anew: the error beside two peers, the time for a new mesh, and the memory.

python -m benchmarks.shapes peers PLATES.npz [SECONDS]    # needs the `benchmarks` extra
python -m benchmarks.shapes size [MESHES NODES SECONDS]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fem
import keras_minn as minn
from benchmarks import machine, peak_memory, table
from benchmarks.outside_jobs import plates
from fem.dataset import with_outputs
from fem.shapes import stacked
from fem.vertices import Vertices
from keras_minn.domain.background import Background
from keras_minn.domain.geometry import geometry
from keras_minn.engines import compared

TRAIN = 400


def peers(file: str, seconds: str = "120") -> None:
    data = plates(dict(np.load(file)))
    data = with_outputs(data, data.output_parts[:2], named=True)  # the fields
    train, test = data.split(TRAIN)
    ours = minn.train(train, float(seconds), test=test, verbose=0)
    results = {"ours": ([y for _, y in compared(ours, test)], ours.report["seconds"], ours.report["rate"])}
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "data.npz"), Path(folder, "out.npz")
        np.savez(given, **for_peers(data))
        for name in ("Transolver", "MeshGraphNet"):
            subprocess.run(
                [sys.executable, "-m", "benchmarks.contenders.on_meshes", given, name, seconds, out], check=True
            )
            with np.load(out) as found:
                rows = np.split(found["predictions"], np.cumsum([len(mesh.points) for mesh in test.meshes])[:-1])
                results[name] = [stacked([row[:, at].ravel() for row in rows]) for at in (slice(2), 2)], *found["cost"]
    lines = []
    for name, (fields, took, rate) in results.items():
        errors = (f"{100 * part.errors(y).mean():.3g}" for part, y in zip(test.output_parts, fields, strict=True))
        lines.append((name, *errors, f"{took:.0f}", f"{rate:.0f}"))
    table(machine(), ("", *(f"{part.name}, %" for part in test.output_parts), "training, s", "shapes a second"), lines)


def for_peers(data: fem.Dataset) -> dict:
    spacing = float(np.median(Background.of(data.meshes[:TRAIN]).spacing))
    arrays: dict = {"all": len(data), "train": TRAIN, "widths": [part.space.components for part in data.output_parts]}
    for k, vertices in enumerate(map(Vertices, data.meshes)):
        count, edges = len(vertices.points), np.array(vertices.slopes[0].nonzero())
        edges = edges[:, edges[0] != edges[1]]
        offsets = (vertices.points[edges[1]] - vertices.points[edges[0]]) / spacing
        own = {
            "channels": np.hstack([geometry(vertices, spacing, 1.0, ()), np.tile(data.inputs[k], (count, 1))]),
            "offsets": np.c_[offsets, np.linalg.norm(offsets, axis=1)],
            "outputs": np.hstack([part.values[k].reshape(count, -1) for part in data.output_parts]),
            "volumes": vertices.volumes,
        }
        arrays |= {f"{name}_{k}": each.astype(np.float32) for name, each in own.items()}
        arrays[f"edges_{k}"] = edges.astype(np.int64)
    return arrays


def sheet(nodes: int, seed: int) -> tuple[fem.Mesh, np.ndarray]:
    """A rectangle with a bump in its top, and a harmonic function of where a point lies in it."""
    rng, side = np.random.default_rng(seed), round(nodes**0.5)
    grid, (length, bump) = fem.Mesh.grid(*side + rng.integers(-2, 3, 2)), rng.uniform((1, 0), (2, 0.4))
    x, y = grid.points.T
    mesh = fem.Mesh(np.c_[length * x, y * (1 + bump * np.sin(np.pi * x))], grid.cells)
    return mesh, (1 + np.sin(np.pi * x) * np.sinh(np.pi * mesh.points[:, 1] / length) / 5).astype(np.float32)


def size(meshes: str = "200", nodes: str = "20000", seconds: str = "120") -> None:
    before, samples = peak_memory(), [sheet(int(nodes), k) for k in range(int(meshes) + 10)]
    shapes, outputs = zip(*samples, strict=True)
    train, test = fem.Dataset(None, outputs, None, fem.FESpace(shapes[0]), meshes=shapes).split(int(meshes))
    held, started = peak_memory(), time.perf_counter()
    surrogate = minn.train(train, float(seconds), test=test, verbose=0)
    took, total = time.perf_counter() - started, sum(len(mesh.points) for mesh in train.meshes)
    ((truth, y),) = compared(surrogate, test)
    print(f"{total:,} nodes: the data takes {held - before:.2f} GB, and training {peak_memory() - held:.2f} GB more")
    print(f"{surrogate.report['chosen']}: {truth.errors(y).mean():.2%} after {took:.0f} s")
    rows = []
    for count in (700, 7_000, 70_000):
        times = []
        for mesh in (sheet(count, k)[0] for k in range(5)):
            started = time.perf_counter()
            surrogate.predict(None, mesh=mesh, warn=False)
            times.append(time.perf_counter() - started)
        rows.append((f"{count:,}", f"{1e3 * np.median(times):.0f}"))
    table(machine(), ("nodes of a new mesh", "its whole prediction, ms"), rows)


if __name__ == "__main__":
    {"peers": peers, "size": size}[sys.argv[1]](*sys.argv[2:])
