"""``keras-minn predict``: a result folder's surrogate on new inputs."""

import warnings
from argparse import Namespace

from fem import Dataset, prediction
from fem.snapshots import pipeline, writing

from ..folder.reading import read_report
from ..report.loading import open_surrogate
from ..trust import read_trust
from ..trust.bound import conformal_rank
from ._shared import check_file, printable, start_tensorflow


def execute(args: Namespace) -> None:
    _check_files(args)
    read_report(args.folder)
    known, trust, coverage = Dataset.load(args.folder / "test.npz"), read_trust(args.folder), args.coverage or 0.9
    if args.bounds:
        conformal_rank(len(known), coverage)
    inputs = prediction.read_inputs(known, args.inputs, args.samples_in, args.dof_coordinates)
    outputs = open_surrogate(args.folder, None, start_tensorflow).predict(inputs.rows)
    pipeline.warn(inputs.fields)
    for sentence in trust.unusual(inputs.rows):
        warnings.warn(sentence, stacklevel=1)
    bounds = trust.bound(outputs, coverage) if args.bounds else None
    layout = prediction.output_layout(known, read_report(args.folder).get("output_shape"))
    writing.write_field(args.out, outputs, known.output_space, layout, known.output_name, inputs.single, args.overwrite)
    written = [f"{args.out}: {len(outputs):,} sample{'s' * (len(outputs) > 1)} of {known.output_name}"]
    if bounds is not None:
        writing.write_array(args.bounds, bounds, "bounds", args.overwrite, key="bounds")
        written.append(f"{args.bounds}: bounds on their L2 errors, for a coverage of {100 * coverage:g}%")
    for line in [] if args.quiet else written:
        print(printable(f"wrote {line}"))


def _check_files(args: Namespace) -> None:
    check_file(args.out, writing.SUFFIXES, args.overwrite)
    if args.out.suffix.lower() == ".xdmf":
        check_file(writing.heavy_file(args.out), (".h5",), args.overwrite)
    if args.bounds:
        check_file(args.bounds, writing.ARRAY_SUFFIXES, args.overwrite)
        if args.bounds.resolve() == args.out.resolve():
            raise ValueError(f"--out and --bounds both name {args.out}; give each its own file")
