"""``keras-minn export``: a result folder's surrogate as an ONNX file, a SavedModel or a Keras file."""

import os
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset, Mesh
from fem.dataset import on_mesh
from fem.files import atomic_path

from ..export import export_saved_model
from ..export.onnx_format import check_onnx, export_onnx
from ..folder.reading import load_model, model_path, read_report
from ..folder.writing import check_writable
from ..report.loading import open_surrogate
from ..trust import read_trust
from ._shared import check_file, chosen_mesh, show, start_tensorflow, warn_of

_SAVED_MODEL = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "assets.extra"}


def execute(args: Namespace) -> None:
    for file, suffix in ((args.onnx, ".onnx"), (args.keras, ".keras")):
        if file:
            check_file(file, (suffix,), args.overwrite)
    if args.saved_model:
        _check_folder(args.saved_model, args.overwrite)
    if not (shapes := read_report(args.folder).get("shapes")):
        model_path(args.folder)
    test = Dataset.load(args.folder / "test.npz")
    mesh = chosen_mesh(args, test)
    if mesh is not None:
        surrogate, test = open_surrogate(args.folder, None), _example(test, mesh)
        surrogate.predict(test.inputs, mesh=mesh)  # refuses a mesh of another kind
        warn_of(
            each for each in read_trust(args.folder).unusual(test.inputs, mesh) if "shape" in each or "mesh" in each
        )
    beside = check_onnx(args.onnx, test, args.overwrite) if args.onnx else []
    start_tensorflow()
    model = surrogate.to_keras(mesh) if shapes else load_model(args.folder)
    rows = {}
    if args.onnx:
        difference = export_onnx(model, args.onnx, test, overwrite=args.overwrite)
        rows = {
            "wrote": f"{args.onnx} ({args.onnx.stat().st_size / 1e6:,.2f} MB)",
            "beside it": ", ".join(file.name for file in beside),
            "checked": f"onnxruntime agrees with Keras to {difference:.1e}, relative",
        }
    if args.keras:
        with atomic_path(args.keras, args.overwrite) as temporary:
            model.save(temporary)
        rows["Keras file"] = str(args.keras)
    if args.saved_model:
        _write_saved_model(model, args.saved_model, test, args.overwrite)
        rows["SavedModel"] = str(args.saved_model)
    if not args.quiet:
        show(rows)


def _example(test: Dataset, mesh: Mesh) -> Dataset:
    """A sample on `mesh` with the first test sample's parameters, and the mean of each of its fields."""
    one = on_mesh(test, mesh)
    for known, part in zip(test.input_parts, one.input_parts, strict=True):
        values = test.inputs[0][known.columns]
        if part.space:
            values = np.tile(
                values.reshape(-1, part.space.components).mean(axis=0), part.space.dim // part.space.components
            )
        one.inputs[0, part.columns] = values
    return one


def _check_folder(folder: Path, overwrite: bool) -> None:
    if os.path.lexists(folder):
        if not (folder / "saved_model.pb").is_file() or not {each.name for each in folder.iterdir()} <= _SAVED_MODEL:
            raise FileExistsError(f"{folder} exists and is not a SavedModel, so it is kept; choose another name")
        if not overwrite:
            raise FileExistsError(f"{folder} already exists; choose another name, or pass --overwrite")
    check_writable(folder, folder)


def _write_saved_model(model: Any, folder: Path, test: Dataset, overwrite: bool) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f".{folder.name[:40]}-") as scratch:
        export_saved_model(model, Path(scratch, "new"), test)
        _check_folder(folder, overwrite)
        if folder.exists():
            folder.rename(Path(scratch, "old"))
        Path(scratch, "new").rename(folder)
