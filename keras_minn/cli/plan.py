"""``keras-minn plan``: an even design over the inputs of a study file."""

from argparse import Namespace

from .._words import counted
from ..campaign.design import write_design
from ..campaign.planning import plan
from ._shared import check_file, printable


def execute(args: Namespace) -> None:
    check_file(args.out, (".csv",), args.overwrite)
    design = plan(args.file, args.count, args.seed, extend=args.extend)
    write_design(args.out, design, args.overwrite)
    if not args.quiet:
        total = len(next(iter(design.values())))
        new = f", of which the last {args.count} are new" if args.extend else ""
        print(printable(f"wrote {args.out}: {counted(total, 'run')}{new}"))
