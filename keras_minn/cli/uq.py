"""``keras-minn uq``: the Monte Carlo study of oxygen transfer.

Its folder holds:

- `expectation.png`: `E[Q]` with its 99% band, the solver's estimates, and the line through `log E[Q]`.
- `densities.png`: kernel estimates of the density of the surrogate's `Q` at four values of `lambda`.
- `samples.npz`: `densities`, the values of `lambda`, and for each a row of `q` and a row of `corrections`.
- `report.json`, with the format, versions and files of any report, and the keys below.

The keys of the report are:

- `lambda`, `mean`, `band`, `level`: the corrected `E[Q]` and its band for each `lambda`.
- `line`: `slope`, `intercept` and `r_squared` of `log E[Q]` against `lambda`, over the `points` where `E[Q] > 0`;
  `null` if those are under three.
- `checks`: for each checked `lambda`, `surrogate_mean`, `solver_mean`, `solver_band`, and `bias` (surrogate minus
  solver) with `bias_band`; and from other inputs, `corrected_mean` with `corrected_band`.
- `times.surrogate`: measured seconds for drawing all inputs, the network, the correcting solves, and `Q`.
- `times.predicting`, `times.solving_extrapolated`: the network's part of that, and what solving in its place would
  take.
- `times.solver_extrapolated`: all samples by the solver, drawing included, from the `timed_solves` of the checks.
- `times.surrogate_with_training`: `times.surrogate`, plus `training`, plus `training_data_extrapolated` for solving the
  training samples.

Both sides draw their own inputs, use the same number of processes, and are timed after a warm-up.
"""

from argparse import Namespace
from functools import partial
from pathlib import Path

from .._cache import default_cache
from ..experiments.oxygen import FULL, QUICK, problem_of, run_study, wanted_rate
from ..experiments.oxygen_pictures import draw_study
from ..folder.reading import model_path
from ..folder.writing import new_folder, write_report
from ..report import check_destination
from ._shared import open_surrogate, show, start_tensorflow


def execute(args: Namespace) -> None:
    check_destination(args.out, args.overwrite)
    if args.model is not None:
        if args.network or args.time:
            raise ValueError("--network and --time say what to train, and --model is trained already; leave one out")
        if args.model.resolve().is_relative_to(args.out.resolve()):
            raise ValueError(f"--out {args.out} would replace the model in {args.model}; choose another name")
        model_path(args.model)
    with new_folder(args.out, args.overwrite) as folder:
        source = args.model or _train(folder / "surrogate", args)
        problem = problem_of(source)
        surrogate = open_surrogate(source)
        study = run_study(
            problem,
            partial(surrogate.predict, warn=False),  # the solver corrects it, also on inputs unlike those in training
            surrogate.report,
            QUICK if args.quick else FULL,
            seed=args.seed,
            jobs=args.jobs or -1,
            progress=not args.quiet,
        )
        study.save(folder / "samples.npz")
        draw_study(folder, study)
        report = write_report(folder, "uq", {"quick": args.quick, **study.report})
    if not args.quiet:
        _summarise(report, args.out)


def _train(out: Path, args: Namespace) -> Path:
    start_tensorflow()
    from ..experiments.run import run_experiment

    network = args.network or "auto"
    must_be_quick = network == "auto" and not args.quick
    run_experiment(
        "oxygen",
        out,
        model=network,
        quick=args.quick,
        seed=args.seed,
        time_limit=args.time,
        rate=wanted_rate(args.jobs or -1) if must_be_quick else None,
        cache=args.cache or default_cache(),
        verbose=int(not args.quiet),
        _machine=args.machine,
    )
    return out


def _summarise(report: dict, out: Path) -> None:
    rows = {
        f"E[Q] at {check['lambda']:g}": f"{check['surrogate_mean']:.4f} by the surrogate, "
        f"{check['solver_mean']:.4f} by the solver, on the same {check['samples']} inputs; "
        f"{check['corrected_mean']:.4f} corrected"
        for check in report["checks"]
    }
    line = report["line"]
    if line:
        rows["log E[Q]"] = f"{line['intercept']:.3f} {line['slope']:+.3f} lambda, R^2 = {line['r_squared']:.3f}"
    times = report["times"]
    rows["surrogate"] = (
        f"{report['samples']:,} samples and {report['correcting_solves']:,} correcting solves in "
        f"{times['surrogate']:.1f} s; about {times['surrogate_with_training']:.1f} s with training and its data"
    )
    rows["solver"] = f"about {times['solver_extrapolated']:.1f} s, from {times['timed_solves']:,} timed solves"
    rows["predicting"] = f"{times['predicting']:.1f} s, where solving takes about {times['solving_extrapolated']:.1f} s"
    show(rows | {"results": str(out)})
