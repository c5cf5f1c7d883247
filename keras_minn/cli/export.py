"""``keras-minn export``: a result folder's surrogate as an ONNX file, a SavedModel or a Keras file."""

import os
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem import Dataset, FESpace, Mesh
from fem.dataset import is_named, on_mesh, with_outputs
from fem.files import atomic_path
from fem.output import Output

from ..export import export_saved_model
from ..export.onnx_format import check_onnx, export_onnx
from ..folder.writing import check_writable
from ..networks.geometry import LONE_NAME, points_name
from ..surrogate.surrogate import Surrogate
from ..trust.guards import Subject
from ..trust.trust import shortened
from ._shared import check_file, chosen_mesh, open_surrogate, show, start_tensorflow, warn_of

if TYPE_CHECKING:
    import keras

_SAVED_MODEL = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "assets.extra"}


def execute(args: Namespace) -> None:
    _check_targets(args)
    surrogate = open_surrogate(args.folder)
    samples = surrogate.test
    mesh = chosen_mesh(args, surrogate)
    if mesh is not None:
        samples = _example(samples, mesh)
        _check_shape(surrogate, samples, mesh)
    elif samples.meshes is not None:
        surrogate.graph()  # refuses a model that needs a graph for each mesh
        samples = _with_points(surrogate)
    beside = check_onnx(args.onnx, samples, args.overwrite) if args.onnx else []

    start_tensorflow()
    model = surrogate.to_keras(mesh)
    rows = {}
    if args.onnx:
        difference = export_onnx(model, args.onnx, samples, overwrite=args.overwrite)
        rows["wrote"] = f"{args.onnx} ({args.onnx.stat().st_size / 1e6:,.2f} MB)"
        rows["beside it"] = ", ".join(file.name for file in beside)
        rows["checked"] = f"onnxruntime agrees with Keras to {difference:.1e}, relative"
    if args.keras:
        with atomic_path(args.keras, args.overwrite) as temporary:
            model.save(temporary)
        rows["Keras file"] = str(args.keras)
    if args.saved_model:
        _write_saved_model(model, args.saved_model, samples, args.overwrite)
        rows["SavedModel"] = str(args.saved_model)
    if not args.quiet:
        show(rows)


def _check_targets(args: Namespace) -> None:
    if args.onnx:
        check_file(args.onnx, (".onnx",), args.overwrite)
    if args.keras:
        check_file(args.keras, (".keras",), args.overwrite)
    if args.saved_model:
        _check_folder(args.saved_model, args.overwrite)


def _example(test: Dataset, mesh: Mesh) -> Dataset:
    """A sample on `mesh` with the first test sample's parameters, and the mean of each of its fields."""
    one = on_mesh(test, mesh)
    for known, part in zip(test.input_parts, one.input_parts, strict=True):
        values = test.inputs[0][known.columns]
        if part.space:
            components = part.space.components
            means = values.reshape(-1, components).mean(axis=0)
            values = np.tile(means, part.width // components)
        one.inputs[0, part.columns] = values
    return one


def _with_points(surrogate: Surrogate) -> Dataset:
    """The first test sample's inputs on their predicted mesh, with its points as one more output."""
    test = surrogate.test
    mesh = surrogate.mesh_for(test.inputs[0])
    one = _example(test, mesh)
    outputs = [each if is_named(test) else replace(each, name=LONE_NAME) for each in one.output_parts]
    vectors = FESpace(mesh, 1, mesh.points.shape[1])
    points = Output(points_name([each.name for each in outputs]), vectors, mesh.points.reshape(1, -1))
    return with_outputs(one, [*outputs, points], named=True)


def _check_shape(surrogate: Surrogate, example: Dataset, mesh: Mesh) -> None:
    """Refuse a mesh of another kind, and warn of an unusual one. The inputs are made up, so they get no warnings."""
    surrogate.predict(example.inputs, mesh=mesh, warn=False)
    findings = surrogate.trust.findings(example.inputs, mesh)
    warn_of(shortened([finding.alone for finding in findings if finding.subject is Subject.SHAPE]))


def _check_folder(folder: Path, overwrite: bool) -> None:
    if os.path.lexists(folder):
        if not _is_saved_model(folder):
            raise FileExistsError(f"{folder} exists and is not a SavedModel, so it is kept; choose another name")
        if not overwrite:
            raise FileExistsError(f"{folder} already exists; choose another name, or pass --overwrite")
    check_writable(folder, folder)


def _is_saved_model(folder: Path) -> bool:
    """Whether it holds a SavedModel and nothing else."""
    return (folder / "saved_model.pb").is_file() and all(each.name in _SAVED_MODEL for each in folder.iterdir())


def _write_saved_model(model: "keras.Model", folder: Path, test: Dataset, overwrite: bool) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f".{folder.name[:40]}-") as scratch:
        export_saved_model(model, Path(scratch, "new"), test)
        _check_folder(folder, overwrite)
        if folder.exists():
            folder.rename(Path(scratch, "old"))
        Path(scratch, "new").rename(folder)
