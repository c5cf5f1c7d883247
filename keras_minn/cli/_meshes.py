"""``keras-minn predict --mesh PATTERN``: a prediction on each of several meshes, written to a folder or a table."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset
from fem.dataset import is_named, on_mesh
from fem.output import Output
from fem.read_inputs import read_inputs
from fem.snapshots import own_meshes, pipeline, writing
from fem.write_predictions import Destination, band_outputs, beside_bands

from ..folder.reading import read_report
from ..folder.writing import check_destination, new_folder, write_report
from ..report.loading import open_surrogate
from ..surrogate.surrogate import by_name
from ..trust import read_trust
from ..trust.bound import conformal_rank
from ._shared import check_file, printable

_KIND, _TABLE = "predictions", "numbers.csv"
_MOST_WARNED = 5  # meshes; the folder's report has the warnings of all


def predict_on_each(args: Namespace, known: Dataset) -> None:
    numbers = [each for each in known.output_parts if not each.space]
    to_table = len(numbers) == len(known.output_parts) and args.out.suffix.lower() in writing.ARRAY_SUFFIXES
    coverage = args.coverage or 0.9
    _check_out(args, to_table)
    if args.bounds or args.band:
        conformal_rank(len(known), coverage)
    listed = own_meshes.given_meshes(args.mesh)
    assert listed is not None
    inputs = read_inputs(known, args.inputs, args.samples_in, meshes=listed)
    pipeline.warn(inputs.fields)
    surrogate, trust, labels = open_surrogate(args.folder, None), read_trust(args.folder), listed.stored.labels

    predictions, bounds = [], []
    unusual: dict[str, list[str]] = {}
    for label, row, mesh in zip(labels, inputs.rows, listed.meshes, strict=True):
        try:
            outputs = surrogate.predict(row, mesh=mesh)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        predictions.append(_named(known, outputs))
        if args.band:
            predictions[-1] = beside_bands(predictions[-1], by_name(trust.band(outputs, coverage, mesh)).values())
        bounds.append(_named(known, trust.bound(outputs, coverage, mesh)) if args.bounds else {})
        unusual |= {label: said} if (said := trust.unusual(row, mesh)) else {}
    _warn(unusual)

    def parts(data: Dataset) -> list[Output]:
        return [*data.output_parts, *band_outputs(data.output_parts) * args.band]

    columns = [each for each in parts(known) if not each.space]
    table = {each.name: np.vstack([own[each.name] for own in predictions]) for each in columns}
    if to_table:
        out = Destination(args.out, numbers, labels)
        for each in out.with_bands() if args.band else [out]:
            each.write(table, args.overwrite)
    else:
        with new_folder(args.out, args.overwrite) as folder:
            files = [f"{stem}.vtu" for stem in own_meshes.stems(labels)] * (len(numbers) < len(known.output_parts))
            for file, mesh, own in zip(files, listed.meshes, predictions, strict=False):
                on_it = [each for each in parts(on_mesh(known, mesh)) if each.space]
                Destination(folder / file, on_it, [file]).write(own, False)
            if numbers:
                Destination(folder / _TABLE, columns, labels).write(table, False)
            write_report(folder, _KIND, {"meshes": labels, "warnings": unusual})
    written = [f"{args.out}: {known.output_name} on {len(labels):,} mesh{'es' * (len(labels) > 1)}"]
    if args.bounds:
        plain = [Output(each.name, None, np.zeros((0, 1))) for each in known.output_parts]
        limits = {name: np.vstack([own[name] for own in bounds]) for name in bounds[0]}
        Destination(args.bounds, plain, labels, key=None if is_named(known) else "bounds").write(limits, args.overwrite)
        written.append(f"{args.bounds}: bounds on their L2 errors, for a coverage of {100 * coverage:g}%")
    for line in [] if args.quiet else written:
        print(printable(f"wrote {line}"))


def _check_out(args: Namespace, to_table: bool) -> None:
    out: Path = args.out
    if args.bounds:
        check_file(args.bounds, writing.ARRAY_SUFFIXES, args.overwrite)
        if args.bounds.resolve().is_relative_to(out.resolve()):
            raise ValueError(f"--bounds {args.bounds} would be replaced with --out {out}; name a file beside it")
    if to_table:
        return check_file(out, writing.ARRAY_SUFFIXES, args.overwrite)
    if out.suffix.lower() in writing.SUFFIXES:
        raise ValueError(f"a pattern of meshes gives a file for each, so --out must name a folder, such as {out.stem}")
    check_destination(out, args.overwrite)
    used = out.is_dir() and any(out.iterdir())
    if used and (not (out / "report.json").exists() or read_report(out).get("kind") != _KIND):
        raise FileExistsError(f"{out} holds other results than predictions, which are kept; choose another name")
    return None


def _named(known: Dataset, values: Any) -> dict[str, np.ndarray]:
    return {name or known.output_name: each for name, each in by_name(values).items()}


def _warn(unusual: dict[str, list[str]]) -> None:
    for label, sentences in list(unusual.items())[:_MOST_WARNED]:
        warnings.warn(f"{label}: {' '.join(sentences)}", stacklevel=1)
    if (more := len(unusual) - _MOST_WARNED) > 0:
        warnings.warn(f"{more:,} more of the meshes, or their inputs, are unlike those in training.", stacklevel=1)
