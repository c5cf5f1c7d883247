"""``keras-minn generate``: snapshots of one of the paper's problems."""

from argparse import Namespace
from typing import Any

from fem.problems import BY_NAME

from .._cache import default_cache
from ._shared import check_file


def execute(args: Namespace) -> None:
    check_file(args.out, (".npz",), args.overwrite)
    kind: Any = BY_NAME[args.name]  # each of the ten takes a step in `default_mesh`
    problem = kind() if args.step is None else kind(kind.default_mesh(args.step))
    cache = args.cache or default_cache()
    data = problem.dataset(
        args.samples, args.seed, jobs=args.jobs, progress=not args.quiet, cache=cache, scheduler=args.scheduler
    )
    data.save(args.out, overwrite=args.overwrite)
    if not args.quiet:
        print(f"wrote {args.out}: inputs {data.inputs.shape}, outputs {data.outputs.shape}")
