"""``keras-minn predict``: a result folder's surrogate on new inputs."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset
from fem.dataset import is_named, on_mesh
from fem.read_inputs import laid_out, read_inputs
from fem.snapshots import pipeline, runs, sources, writing
from fem.write_predictions import Destination, beside_bands

from ..folder.reading import read_report
from ..report.loading import open_surrogate
from ..surrogate.surrogate import by_name
from ..trust import read_trust
from ..trust.bound import conformal_rank
from ._meshes import predict_on_each
from ._shared import check_file, chosen_mesh, printable, start_tensorflow


def execute(args: Namespace) -> None:
    if args.mesh and sources.members(args.mesh) and read_report(args.folder).get("shapes"):
        return predict_on_each(args, Dataset.load(args.folder / "test.npz"))
    check_file(args.out, writing.SUFFIXES, True)
    if args.bounds:
        check_file(args.bounds, writing.ARRAY_SUFFIXES, args.overwrite)
    report = read_report(args.folder)
    known, trust, coverage = Dataset.load(args.folder / "test.npz"), read_trust(args.folder), args.coverage or 0.9
    if args.bounds or args.band:
        conformal_rank(len(known), coverage)
    mesh = chosen_mesh(args, known)
    known = on_mesh(known, mesh) if mesh else known
    inputs = read_inputs(known, args.inputs, args.samples_in, args.dof_coordinates)
    asked = _times(args.times) if args.times else None
    # Only a model in time must be opened to learn which files it fills.
    surrogate = None if known.times is None else open_surrogate(args.folder, None, start_tensorflow)
    times = None if surrogate is None else surrogate.times if asked is None else asked
    parts, key = laid_out(known, report.get("output_shape")), None if is_named(known) else "outputs"
    out = Destination(args.out, parts, inputs.labels, times, key, inputs.single)
    numbers = [replace(part, space=None, layout=None, times=None) for part in parts]
    bounds_out = args.bounds and Destination(args.bounds, numbers, inputs.labels)
    outs = out.with_bands() if args.band else [out]
    _check_files([file for each in outs for file in each.files], args)

    surrogate = surrogate or open_surrogate(args.folder, None, start_tensorflow)
    outputs = surrogate.predict(inputs.rows, times=asked, mesh=mesh)
    pipeline.warn(inputs.fields)
    for sentence in trust.unusual(inputs.rows, mesh):
        warnings.warn(sentence, stacklevel=1)
    bounds: Any = None
    if args.bounds:
        with warnings.catch_warnings(action="ignore"):  # of times that were not asked for
            whole = outputs if asked is None else surrogate.predict(inputs.rows)
        bounds = trust.bound(whole, coverage, mesh)

    named = outputs if is_named(known) else {known.output_name: outputs}
    if args.band:
        named = beside_bands(named, by_name(trust.band(outputs, coverage, mesh, asked)).values())
    for each in outs:
        each.write(named, args.overwrite)
    count, unit = len(inputs.rows), "sample" if times is None else "run"
    steps = "" if times is None else f", at {len(times):,} time{'s' * (len(times) > 1)}"
    written = [f"{_shortened(out.main_files)}: {count:,} {unit}{'s' * (count > 1)} of {known.output_name}{steps}"]
    written += [f"{_shortened(outs[-1].main_files)}: their band, for a coverage of {100 * coverage:g}%"] * args.band
    if args.bounds:
        if is_named(known):
            bounds_out.write({name: each[:, None] for name, each in bounds.items()}, args.overwrite)
        else:
            writing.write_array(args.bounds, bounds, "bounds", args.overwrite, key="bounds")
        written.append(f"{args.bounds}: bounds on their L2 errors, for a coverage of {100 * coverage:g}%")
    for line in [] if args.quiet else written:
        print(printable(f"wrote {line}"))


def _times(words: list[str]) -> np.ndarray:
    """The numbers after --times, or those in the file that it names."""
    try:
        times = np.array([float(word) for word in words])
    except ValueError:
        if len(words) > 1 or not any(c.isalpha() or c in "/_" for c in words[0]):
            raise ValueError(f"--times takes one file, or numbers with spaces between; got {' '.join(words)}") from None
        times = runs.load_times(words[0]).values
    if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        shown = np.array2string(times, threshold=8)
        raise ValueError(f"--times must be one row of finite numbers that increase; got {shown}")
    return times


def _check_files(files: Sequence[Path], args: Namespace) -> None:
    for file in files:
        check_file(file, [file.suffix.lower()], args.overwrite)
        if args.bounds and args.bounds.resolve() == file.resolve():
            raise ValueError(f"--out and --bounds both name {file}; give each its own file")


def _shortened(files: Sequence[Path]) -> str:
    return ", ".join(map(str, files if len(files) < 5 else [files[0], "...", *files[-2:]]))
