"""Train on parts where each node's own weights matter, and list the families that competed.

    python -m benchmarks.informed FOLDER [NAME ...]

`composite` is read from FOLDER (points, cells, inputs, outputs, and the rows train and test). `porous` has the rough
sources of the second tutorial, and must give 20,000 predictions a second. `hardening` is a membrane of rough material
on a bed of springs that stiffen.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import fem
import keras_minn as minn
from benchmarks import markdown
from benchmarks.outside_data import error

_ITERATIONS = 60  # of the membrane's fixed point, which has then converged to rounding


def composite(folder: Path) -> tuple[fem.Dataset, fem.Dataset]:
    with np.load(folder / "composite.npz") as arrays:
        space = fem.FESpace(fem.Mesh(arrays["points"], arrays["cells"]))
        data = fem.Dataset(arrays["inputs"], arrays["outputs"], space)
        return data.take(arrays["train"]), data.take(arrays["test"])


def porous(folder: Path) -> tuple[fem.Dataset, fem.Dataset]:
    space = fem.FESpace((fem.Disk((0, 0), 1) - fem.Rectangle((-0.4, -0.4), (0.4, 0.4))).mesh(0.06))
    field = fem.GaussianField(space, lambda r: np.exp(-((r / 0.15) ** 2)), 200)
    sources = 0.05 * np.exp(0.6 * field.sample(220, seed=0))
    train, rest = fem.Dataset(sources, fem.problems.PorousMedia(space.mesh).solve(sources), space).split(150)
    return train, rest.split(30)[1]


def hardening(folder: Path) -> tuple[fem.Dataset, fem.Dataset]:
    """`-0.001 div(k grad u) + u + 0.2 u^3 = f` with a lumped mass, where `k` is the same in every sample."""
    space = fem.FESpace(fem.Mesh.grid(32, 32))
    (log_k,) = fem.GaussianField(space, lambda r: np.exp(-((r / 0.05) ** 2)), 500).sample(1, seed=3)
    root = sparse.diags_array(np.exp(log_k / 2))
    couplings = root @ space.stiffness_matrix @ root
    stiffness = couplings - sparse.diags_array(couplings.sum(axis=1))
    masses = space.mass_matrix.sum(axis=1)
    solver = splu(sparse.csc_array(1e-3 * stiffness + sparse.diags_array(2 * masses)))
    loads = fem.GaussianField(space, lambda r: np.exp(-r / 0.06), 1000).sample(260, seed=0)
    u = np.zeros_like(loads)
    for _ in range(_ITERATIONS):
        u = solver.solve((masses * (loads + u - 0.2 * u**3)).T).T
    return fem.Dataset(loads, u, space).split(200)


PARTS = {"composite": (composite, None), "porous": (porous, 20_000), "hardening": (hardening, None)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(PARTS), metavar="NAME")
    parser.add_argument("--time", type=float, default=30, help="seconds for each part")
    args = parser.parse_args()
    print(markdown(("data", "model", "test error, %", "training, s", "predictions a second", "validation, %"), []))
    for name in args.names:
        make, rate = PARTS[name]
        train, test = make(args.folder)
        start = time.perf_counter()
        surrogate = minn.train(train, args.time, test=test, rate=rate, verbose=0)
        seconds = time.perf_counter() - start
        report = surrogate.report
        wrong = error(test, surrogate.predict(test.inputs, warn=False))
        scored = [each for each in report["candidates"] if each["validation_error"]]
        rivals = "; ".join(f"{each['family']} {100 * each['validation_error']:.3g}" for each in scored)
        figures = f"{100 * wrong:.3g} | {seconds:.0f} | {report['rate']:,.0f}"
        print(f"| `{name}` | {report['chosen']} | {figures} | {rivals} |", flush=True)


if __name__ == "__main__":
    main()
