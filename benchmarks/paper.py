"""Run the paper's experiments and studies one after another: `python -m benchmarks.paper [RUN ...]`.

Result folders go to `results/`. Each run's report is copied to `docs/reports/` and its picture to
`docs/pictures/`, and the tables of `docs/paper.md` are then written again. With no names, the runs that have no
report yet are made.
"""

import argparse
import shutil
from pathlib import Path

from PIL import Image

from benchmarks.paper_tables import DOCS, FAITHFUL, INITIALIZERS, SUPPORTS, write_tables
from keras_minn import cli
from keras_minn.experiments.table import EXPERIMENTS

STUDY = ["run", "porous-media", "--epochs", "10"]
RUNS = {
    **{name: ["run", name] for name in EXPERIMENTS},
    **{f"{name}.{k}": ["run", name, "--model", k] for name, e in EXPERIMENTS.items() for k in e.baselines},
    **{f"{name}.auto": ["run", name, "--model", "auto"] for name in EXPERIMENTS},
    **{f"{name}.faithful": ["run", name, "--faithful"] for name in FAITHFUL},
    "advection.wider": ["run", "advection", "--width", "0.006"],
    "uq": ["uq"],
    **{f"support.{support}": [*STUDY, "--support", str(support)] for support in SUPPORTS},
    **{f"start.{scheme}": [*STUDY, "--faithful", "--initializer", scheme] for scheme in INITIALIZERS},
}


def run(name: str, arguments: list[str]) -> None:
    out = Path("results") / name
    print(f"\n{name}", flush=True)
    if cli.main([*arguments, "--out", str(out), "--overwrite"]):
        raise SystemExit(1)
    shutil.copyfile(out / "report.json", DOCS / "reports" / f"{name}.json")
    pictures = {"median": name} if name in EXPERIMENTS else {}
    for source, target in ({"expectation": "uq", "densities": "uq-densities"} if name == "uq" else pictures).items():
        with Image.open(out / f"{source}.png") as picture:  # a palette keeps the repository small
            picture.convert("RGB").quantize(256).save(DOCS / "pictures" / f"{target}.png", optimize=True)
    write_tables()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument(
        "--brain-meshes", nargs=3, metavar=("MESH", "HIDDEN", "GEODESIC"), help="the rerun's, for brain.paper-mesh"
    )
    parser.add_argument("--time", help="seconds for each automatic surrogate, in place of its default")
    args = parser.parse_args()
    runs = dict(RUNS)
    if args.brain_meshes:
        mesh, hidden, geodesic = args.brain_meshes
        runs["brain.paper-mesh"] = [
            "run",
            "brain",
            "--mesh",
            mesh,
            "--hidden-mesh",
            hidden,
            "--geodesic-mesh",
            geodesic,
        ]
    if unknown := set(args.names) - set(runs):
        parser.error(f"unknown runs: {', '.join(sorted(unknown))}")
    for name in args.names or [name for name in runs if not (DOCS / "reports" / f"{name}.json").exists()]:
        run(name, runs[name] + ["--time", args.time] * bool(args.time and (name.endswith(".auto") or name == "uq")))


if __name__ == "__main__":
    main()
