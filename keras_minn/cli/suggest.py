"""``keras-minn suggest``: the parameters to solve next."""

from argparse import Namespace

from fem import Dataset
from fem.formats import text
from fem.snapshots import writing

from ..folder.reading import read_report
from ..suggest.choice import next_runs
from ..suggest.solved import Solved, is_parametric
from ._shared import check_file, printable


def execute(args: Namespace) -> None:
    check_file(args.out, (".csv",), args.overwrite)
    read_report(args.folder)
    known = Dataset.load(args.folder / "test.npz")
    if not is_parametric(known):
        raise ValueError(
            f"{args.folder} takes a field, a load history or a shape, and only plain parameters can be proposed; "
            "draw new runs as you drew the first"
        )
    runs = next_runs(Solved.load(args.folder), args.count, args.seed)
    # Columns that are only numbered are read back in their order.
    names = known.parameter_names or map(str, range(runs.shape[1]))
    text.write(args.out, list(map(writing.printable, names)), runs, args.overwrite)
    if not args.quiet:
        print(printable(f"wrote {args.out}: {len(runs):,} run{'s' * (len(runs) > 1)}, the most useful first"))
