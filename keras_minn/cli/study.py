"""``keras-minn study``: the answers to a study file's questions."""

import textwrap
from argparse import Namespace

from ..studies.results import check_study_folder
from ..studies.studying import study
from ._shared import open_surrogate, printable

_LINE = 100  # letters


def execute(args: Namespace) -> None:
    check_study_folder(args.out, args.overwrite)
    out = args.out.resolve()
    runs = args.runs
    if runs is None and args.solve:
        runs = out.with_name(f"{out.name}_runs")
    if runs is not None and runs.resolve().is_relative_to(out):
        raise ValueError(f"--runs {runs} would be replaced with --out {args.out}; name a folder beside it")
    surrogate = open_surrogate(args.folder)
    verbose = int(not args.quiet)
    found = study(
        surrogate, args.file, solve=args.solve, runs=runs, seed=args.seed, verbose=verbose, _machine=args.machine
    )
    found.save(args.out, args.overwrite)
    if not args.quiet:
        for sentences in found.report["findings"].values():
            print(textwrap.fill(printable(" ".join(sentences)), _LINE), end="\n\n")
        print(
            printable(f"wrote {args.out / 'study.html'}" + (f", and the solver's runs to {runs}" if args.solve else ""))
        )
