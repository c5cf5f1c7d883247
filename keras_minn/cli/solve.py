"""``keras-minn solve``: the user's solver, once for each row of a design."""

from argparse import Namespace

from ..campaign.solving import solve
from ._shared import show


def execute(args: Namespace) -> None:
    runs = solve(
        args.file,
        args.design,
        args.out,
        jobs=args.jobs,
        timeout=args.timeout,
        scheduler=args.scheduler,
        retry=args.retry,
        overwrite=args.overwrite,
        verbose=int(not args.quiet),
    )
    if not args.quiet:
        seconds = sum(run.seconds for run in runs.solved) / len(runs.solved)
        show({"solved": f"{len(runs.solved)}, in {seconds:.3g} s each", "failed": str(len(runs.failed))})
        show({"results": f"{args.out}, which `keras-minn train DIR` reads"})
