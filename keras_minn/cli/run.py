"""``keras-minn run``: one of the paper's experiments."""

from argparse import Namespace

from .._cache import default_cache
from ..report import check_destination
from ._shared import start_tensorflow, summarise


def execute(args: Namespace) -> None:
    if not args.resume:  # the folder is checked again below, but only after TensorFlow has started
        check_destination(args.out, args.overwrite)
    start_tensorflow()
    from ..experiments.run import run_experiment

    report = run_experiment(
        args.name,
        args.out,
        model=args.model,
        quick=args.quick,
        faithful=args.faithful,
        mesh=args.mesh,
        hidden_meshes=args.hidden_mesh or (),
        geodesic_mesh=args.geodesic_mesh,
        width=args.width,
        seed=args.seed,
        epochs=args.epochs,
        time_limit=args.time,
        rate=args.rate,
        support=args.support,
        initializer=args.initializer,
        cache=args.cache or default_cache(),
        overwrite=args.overwrite,
        resume=args.resume,
        verbose=int(not args.quiet),
        _machine=args.machine,
    )
    if not args.quiet:
        summarise(report, args.out)
