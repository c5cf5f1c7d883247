"""How often screening leaves out a sound run, and how often it finds a spoilt one, on datasets of real solvers.

    python -m benchmarks.screening FOLDER [NAME ...]

FOLDER holds `.npz` files, laid out as those that `docs/performance.md` lists. All their runs count as sound. Each is
screened whole, and in random draws of 30 and 60 runs. Then three runs of each draw of 60 are spoilt in one way.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import fem
from benchmarks import markdown
from benchmarks.outside_jobs import Arrays, by_sample, meshes_of
from fem.dataset import is_named, with_outputs
from fem.shapes import stacked
from keras_minn.screen.screening import screen

FIELDS = "outputs", "pressure", "wall_shear", "von_mises", "displacement", "stress", "velocity", "temperature"
NUMBERS = "drag", "pressure_drop", "area", "peak", "mass", "force", "compliance"
SPOILT = 3


def with_wild_node(values: np.ndarray) -> np.ndarray:
    wild = values.copy()
    wild.flat[wild.size // 2] += 10 * (np.ptp(values) or values.max())
    return wild


FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "diverged": lambda values: 1e6 * values,
    "empty": np.zeros_like,
    "half loaded": lambda values: values / 2,
    "wild node": with_wild_node,
}


def on_one_mesh(arrays: Arrays) -> fem.Dataset:
    outputs = {name: arrays[name] for name in (*FIELDS, *NUMBERS) if name in arrays}
    if "points" not in arrays:
        return fem.Dataset(arrays["inputs"], outputs, None, dict.fromkeys(outputs))
    mesh = fem.Mesh(arrays["points"], arrays["cells"])
    nodes = len(mesh.points)
    spaces = {name: fem.FESpace(mesh, 1, 1 if u.shape[-1] == nodes else u.shape[-1]) for name, u in outputs.items()}
    input_space = fem.FESpace(mesh) if arrays["inputs"].shape[1] == nodes else None
    return fem.Dataset(arrays["inputs"], outputs, input_space, spaces, times=arrays.get("times"))


def on_shapes(arrays: Arrays) -> fem.Dataset:
    meshes = meshes_of(arrays)
    outputs: dict = {}
    spaces: dict = {}
    for name in filter(arrays.__contains__, FIELDS):
        runs = by_sample(arrays, name)
        in_time = "times" in arrays
        outputs[name] = [run.T for run in runs] if in_time else runs
        spaces[name] = fem.FESpace(meshes[0], 1, 1 if in_time else runs[0][0].size)
    for name in filter(arrays.__contains__, NUMBERS):
        outputs[name] = arrays[name]
        spaces[name] = None
    inputs = arrays.get("inputs", arrays.get("angle"))
    return fem.Dataset(inputs, outputs, None, spaces, meshes=meshes, times=arrays.get("times"))


def dataset(file: Path) -> fem.Dataset:
    arrays = dict(np.load(file))
    if "x_train" in arrays:
        space = fem.FESpace(fem.Mesh.grid(*arrays["x_train"].shape[1:]))
        inputs, outputs = (np.concatenate([arrays[f"{side}_train"], arrays[f"{side}_test"]]) for side in "xy")
        return fem.Dataset(inputs, outputs, space, space)
    if "dof_coordinates" in arrays:
        mesh = file.with_name("brain_recovery.npz")
        return fem.Dataset.read(mesh, arrays["mu"], arrays["u"], dof_coordinates=arrays["dof_coordinates"])
    return on_shapes(arrays) if "point_starts" in arrays else on_one_mesh(arrays)


def draws(data: fem.Dataset, size: int, count: int) -> Iterator[fem.Dataset]:
    for seed in range(count):
        yield data.take(np.random.default_rng(seed).permutation(len(data))[:size])


def spoilt(data: fem.Dataset, fault: Callable[[np.ndarray], np.ndarray]) -> fem.Dataset:
    """The dataset with that fault in every output of its first few runs."""
    parts = []
    for part in data.output_parts:
        runs = [fault(run) if k < SPOILT else run for k, run in enumerate(part.values)]
        parts.append(replace(part, values=stacked(runs)))
    return with_outputs(data, parts, is_named(data))


def counts(data: fem.Dataset, repeats: int) -> tuple[Counter, Counter]:
    """For each column of the table, how many runs were left out, and of how many."""
    hits: Counter = Counter()
    totals: Counter = Counter()
    campaigns = {"whole": [data], "30 runs": draws(data, 30, repeats), "60 runs": draws(data, 60, repeats)}
    for column, parts in campaigns.items():
        for part in parts:
            screened = screen(part)
            hits[column] += len(screened.left_out)
            totals[column] += len(part)
            hits["signs"] += bool(screened.modes)
            totals["signs"] += 1
    for column, fault in FAULTS.items():
        for part in draws(data, 60, repeats):
            rows = [run.row for run in screen(spoilt(part, fault)).suspects]
            hits[column] += sum(row < SPOILT for row in rows)
            totals[column] += SPOILT
    return hits, totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--draws", type=int, default=3)
    args = parser.parse_args()
    columns = "whole", "30 runs", "60 runs", "signs", *FAULTS
    print(markdown(("data", *columns), []))
    all_hits: Counter = Counter()
    all_totals: Counter = Counter()

    def show(name: str, hits: Counter, totals: Counter) -> None:
        print(f"| {name} | {' | '.join(f'{hits[key]} of {totals[key]}' for key in columns)} |", flush=True)

    for name in args.names or sorted(file.stem for file in args.folder.glob("*.npz")):
        hits, totals = counts(dataset(args.folder / f"{name}.npz"), args.draws)
        show(f"`{name}`", hits, totals)
        all_hits.update(hits)
        all_totals.update(totals)
    show("all", all_hits, all_totals)


if __name__ == "__main__":
    main()
