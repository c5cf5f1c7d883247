"""``keras-minn train``: a surrogate from the user's snapshots."""

from argparse import Namespace

from fem import Dataset

from ..campaign.runs import Runs
from ..folder.writing import checkpoint_path, release
from ..surrogate.split import check_splittable
from ..surrogate.training import train
from ._shared import reading_options, start_tensorflow, summarise


def execute(args: Namespace) -> None:
    checkpoint = checkpoint_path(args.out, args.overwrite, args.resume)
    try:
        surrogate = train(
            _read(args),  # under no name here, so that its memory is freed once it is split
            args.time,
            args.seed,
            test_share=args.test_share,
            start=args.start,
            verbose=int(not args.quiet),
            checkpoint=checkpoint,
            rate=args.rate,
            horizon=args.horizon,
            keep_all=args.keep_all,
            _machine=args.machine,
            _command_started=args.started,
        )
        surrogate.save(args.out, args.overwrite)
    finally:
        release(args.out)
    if not args.quiet:
        summarise(surrogate.report, args.out)


def check_samples(data: Dataset, outputs: list[str]) -> None:
    """Raise unless `data` can be split and scored."""
    try:
        check_splittable(data)
    except ValueError as error:
        raise ValueError(f"{' '.join(outputs)}: {error}") from error


def _read(args: Namespace) -> Dataset:
    """Read and check the samples, and start TensorFlow if saving will need it, so that --time counts its start."""
    runs = None if args.runs is None else Runs.read(args.runs)
    if runs is not None:
        args.mesh = args.mesh or runs.mesh
        args.inputs, args.outputs = [runs.design], runs.outputs
        args.parameters = args.skip_failed = True
    data = Dataset.read(args.mesh, args.inputs, args.outputs, allow_noise=args.allow_noise, **reading_options(args))
    if runs is not None:
        data = runs.with_failures(data)
    check_samples(data, args.outputs)
    if data.meshes is None:
        start_tensorflow()
    return data
