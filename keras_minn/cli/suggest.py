"""``keras-minn suggest``: the parameters to solve next."""

from argparse import Namespace

from fem.categories import as_table
from fem.formats import text
from fem.snapshots import writing

from .._words import counted
from ._shared import check_file, open_surrogate, printable


def execute(args: Namespace) -> None:
    check_file(args.out, (".csv",), args.overwrite)
    surrogate = open_surrogate(args.folder)
    runs = surrogate.suggest(args.count, args.seed)
    # Columns that are only numbered are read back in their order.
    names = surrogate.test.parameter_names or [str(column) for column in range(runs.shape[1])]
    table = as_table(runs, names, surrogate.test.categories)
    columns = {writing.printable(name): cells for name, cells in table.items()}
    text.write_columns(args.out, columns, args.overwrite, mark="# ")  # as a comment, numpy.loadtxt skips the header
    if not args.quiet:
        print(printable(f"wrote {args.out}: {counted(len(runs), 'run')}, the most useful first"))
