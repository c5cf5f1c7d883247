"""The commands' arguments. Nothing heavy is imported here, so ``--help`` answers at once."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..experiments.table import NAMES

_QUOTE_IT = "put a pattern such as 'runs/*.vtu' in quotes"
_MOST_STRAY = 3  # more unknown arguments than this, and no flag among them, are a pattern that the shell expanded
_MOST_OF_A_SERIES = 4  # likewise, more files than this whose names differ only in their numbers


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"keras-minn: error: {' '.join(message.split())}; see `{self.prog} --help`\n")


def _number(kind: type, expected: str, valid: Callable[[float], bool]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return convert


_POSITIVE = _number(float, "a positive number", lambda value: 0 < value < math.inf)
_FINITE = _number(float, "a number", math.isfinite)
_COUNT = _number(int, "a whole number of at least 1", lambda value: value >= 1)
_SEED = _number(int, "a whole number from 0 to 2147483647", lambda value: 0 <= value < 2**31)
_SHARE = _number(float, "a number between 0 and 1", lambda value: 0 < value < 1)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, after the checks that concern several of them."""
    parser = build_parser()
    args, unknown = parser.parse_known_args(argv)
    if len(unknown) > _MOST_STRAY and not any(word.startswith("-") for word in unknown):
        parser.error(f"unrecognized arguments: {' '.join(unknown[:_MOST_STRAY])} ...; {_QUOTE_IT}")
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")

    if args.command == "predict":
        _complete_predict(args, parser)
    if args.command == "train" and not (args.runs or args.outputs):
        parser.error("the following arguments are required: --outputs (or a folder that `solve` wrote)")
    if args.command == "train" and args.runs and (args.inputs or args.outputs):
        parser.error(f"unrecognized arguments: {args.runs}; give a folder of `solve`, or else --inputs and --outputs")
    if args.command == "export" and not (args.onnx or args.saved_model or args.keras):
        parser.error("give one or more of --onnx, --saved-model and --keras")
    if args.command == "inspect":
        args.mesh = args.mesh or args.file
        if not (args.mesh or args.inputs or args.outputs):
            parser.error("give --mesh, and any of --inputs and --outputs")
    for flag in ("inputs", "outputs"):
        files = getattr(args, flag, None) or []
        if _is_expanded_pattern(files):
            parser.error(f"--{flag} got {len(files)} files of one series; {_QUOTE_IT}")
    return args


def _complete_predict(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Find the result folder, which --times or --inputs takes along if it comes after them, and check the rest."""
    if args.folder is None and len(args.times or ()) > 1 and Path(args.times[-1]).is_dir():
        args.folder = Path(args.times.pop())
    args.inputs = args.inputs or []
    if not args.inputs and not args.mesh:
        parser.error("the following arguments are required: --inputs (or --mesh, if the shape is the only input)")
    if args.folder is None:
        if len(args.inputs) < 2:
            parser.error("the following arguments are required: DIR")
        args.folder = Path(args.inputs.pop())
    if args.coverage and not (args.bounds or args.band):
        parser.error("--coverage needs --bounds FILE or --band")


def _is_expanded_pattern(files: Sequence[str]) -> bool:
    if len(files) <= _MOST_OF_A_SERIES or ":" in files[0]:  # the shell does not expand a pattern that names an array
        return False
    without_numbers = {re.sub(r"[\d.]+", "", name) for name in files}
    return len(without_numbers) == 1


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="keras-minn",
        description="Fast surrogates of finite element simulations, by mesh-informed neural networks.",
        epilog="A file argument may name an array in the file, as in data.npz:inputs.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"keras-minn {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    table = (
        ("plan", "spread runs evenly over the inputs of a study file", _plan),
        ("solve", "run your solver once for each row of a design", _solve),
        ("inspect", "show what is understood of a mesh and its snapshots", _inspect),
        ("train", "train a surrogate on your own snapshots", _train),
        ("predict", "apply a trained surrogate to new inputs", _predict),
        ("study", "find what matters, the best design, the chance of failure, or what explains a measurement", _study),
        ("explore", "try a trained surrogate in the browser", _explore),
        ("suggest", "propose the runs of your solver that would teach a surrogate most", _suggest),
        ("export", "write a trained surrogate as ONNX, SavedModel or a Keras file", _export),
        ("run", "run one of the paper's experiments", _run),
        ("generate", "solve one of the paper's problems for random inputs", _generate),
        ("uq", "run the Monte Carlo study of oxygen transfer", _uq),
    )
    for name, summary, add_arguments in table:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        if name in ("inspect", "explore"):  # these write nothing
            continue
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        command.add_argument("--quiet", action="store_true", help="print errors and warnings only")
    return parser


def _plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_study_file(parser)
    add("--count", required=True, type=_COUNT, metavar="N", help="how many new runs")
    add("--out", required=True, type=Path, metavar="FILE", help="the .csv file to write")
    add("--extend", type=Path, metavar="FILE", help="an earlier design, whose rows come first")
    _add_seed(parser)


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_study_file(parser)
    add("design", metavar="DESIGN", help="a table with a row for each run, as `plan` and `suggest` write it")
    add("--out", required=True, type=Path, metavar="DIR", help="the folder of the runs; rows that it has are skipped")
    add("--jobs", type=_COUNT, metavar="N", help="runs at a time (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--timeout", type=_POSITIVE, metavar="SECONDS", help="for each run (default: the file's, or none)")
    add("--retry", action="store_true", help="run again the rows that failed before")
    add("--resume", action="store_true", help="go on with the runs at --out, as it does by default")


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a result folder of `train`, with parameters as its inputs")
    _add_study_file(parser)
    _add_folder(parser)
    solves = _number(int, "a whole number of at least 0", lambda value: value >= 0)
    add("--solve", type=solves, default=0, metavar="N", help="check and improve the answers by up to N solver runs")
    add("--runs", type=Path, metavar="DIR", help="a folder of `solve` to learn from and add to (default: OUT_runs)")
    _add_seed(parser)


def _add_study_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the study file, in TOML")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="MESH", help="the same as --mesh")
    _add_snapshots(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="?", type=Path, metavar="RUNS", help="a folder of `solve`, in place of --inputs and --outputs")
    _add_snapshots(parser)
    _add_folder(parser)
    add("--time", type=_POSITIVE, default=300, metavar="SECONDS", help="for the whole command (default 300)")
    add("--rate", type=_POSITIVE, metavar="N", help="the least predictions a second, in batches on this machine")
    add("--horizon", type=_FINITE, metavar="T", help="for runs in time, the latest time that will be asked for")
    add("--test-share", type=_SHARE, metavar="SHARE", help="kept for testing and never learnt (default: learn all)")
    add("--from", dest="start", type=Path, metavar="DIR", help="go on from this earlier result folder")
    _add_resume(parser)
    _add_seed(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    # Optional only because --inputs takes it along if it comes after them.
    add("folder", nargs="?", type=Path, metavar="DIR", help="a result folder of `train` or `run`")
    _add_inputs(parser, "as for training (data.npz:name)")
    add("--mesh", metavar="FILE", help="the new shape, unless the inputs explain it; a pattern makes --out a folder")
    add("--out", required=True, type=Path, metavar="FILE", help=".npy, .npz, .csv, .mat, .vtu, .pvd or .xdmf")
    add("--times", nargs="+", metavar="T", help="numbers, or a file of them (default: the times of training)")
    add("--bounds", type=Path, metavar="FILE", help="also write a bound on each prediction's L2 error")
    add("--band", action="store_true", help="also write how far each value may be from the truth, as NAME_band")
    add("--coverage", type=_SHARE, metavar="SHARE", help="of the bounds and the band (default 0.9)")
    add("--dof-coordinates", action="append", metavar="FILE", help="of the inputs, if not those of training")
    _add_samples_in(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a result folder of `train` or `run`")
    add("--onnx", type=Path, metavar="FILE", help="the .onnx file to write")
    add("--saved-model", type=Path, metavar="DIR", help="the SavedModel to write")
    add("--keras", type=Path, metavar="FILE", help="the .keras file to write")
    add("--mesh", metavar="FILE", help="the shape to make the model for, where shapes vary")


def _explore(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a result folder of `train` or `run`")
    port = _number(int, "a whole number from 1 to 65535", lambda value: 0 < value < 2**16)
    add("--port", type=port, default=0, metavar="N", help="to listen on, for this machine only (default: a free one)")
    add("--no-browser", action="store_true", help="only print the page's address")


def _suggest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a result folder of `train` or `run`, with parameters as its inputs")
    add("--count", required=True, type=_COUNT, metavar="N", help="how many runs")
    add("--out", required=True, type=Path, metavar="FILE", help="the .csv file to write")
    _add_seed(parser)


def _run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_name(parser)
    _add_folder(parser)
    add("--model", choices=("minn", "auto", "dense", "pod-deeponet", "fno"), default="minn", help="default minn")
    add("--quick", action="store_true", help="a small version: coarse mesh, few samples, short training")
    add("--faithful", action="store_true", help="the paper's own recipe, where ours differs")
    add("--mesh", type=Path, metavar="FILE", help="a mesh of your own, of about the paper's size and spacing")
    add("--hidden-mesh", type=Path, action="append", metavar="FILE", help="once for each hidden level, in their order")
    add("--geodesic-mesh", type=Path, metavar="FILE", help="on which stokes and brain measure their distances")
    add("--width", type=_POSITIVE, metavar="S", help="of the pulse in advection (default 0.005)")
    add("--epochs", type=_COUNT, metavar="N", help="instead of the experiment's own number")
    add("--time", type=_POSITIVE, metavar="SECONDS", help="stop training after this long")
    add("--rate", type=_POSITIVE, metavar="N", help="the least predictions a second, for --model auto")
    add("--support", type=_POSITIVE, metavar="RADIUS", help="of the first layer; the others scale with it")
    add("--initializer", choices=("mesh_he", "mesh_total", "local_average"), help="of mesh-informed layers")
    _add_resume(parser)
    _add_seed(parser)
    _add_cache(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_name(parser)
    add("--samples", required=True, type=_COUNT, metavar="N", help="how many snapshots")
    add("--out", required=True, type=Path, metavar="FILE", help="the .npz file to write")
    add("--step", type=_POSITIVE, metavar="H", help="the largest cell diameter (default: the paper's)")
    _add_jobs(parser)
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")
    _add_seed(parser)
    _add_cache(parser)


def _uq(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_folder(parser)
    add("--model", type=Path, metavar="DIR", help="a result folder of `run oxygen` (default: run it first)")
    add("--network", choices=("auto", "minn"), help="to train: a quick automatic surrogate (default), or the paper's")
    add("--time", type=_POSITIVE, metavar="SECONDS", help="stop training after this long")
    add("--quick", action="store_true", help="1,000 samples instead of 100,000, and a small surrogate")
    _add_jobs(parser)
    _add_seed(parser)
    _add_cache(parser)


def _add_snapshots(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mesh", metavar="FILE", help="the snapshots' mesh, or a pattern of one each (default: those in the outputs)")
    _add_inputs(parser, "fields or parameters: a file, a folder or a quoted pattern (data.npz:name)")
    summary = "fields or plain numbers, given likewise; a pattern of series is read as runs"
    add("--outputs", action="extend", nargs="+", metavar="FILE", help=summary)
    add("--times", metavar="FILE", help="of the steps, for arrays of shape (runs, steps, ...)")
    add("--input-mesh", metavar="FILE", help="the mesh of the input fields, if it is another")
    add("--dof-coordinates", action="append", metavar="FILE", help="of values that are not in the mesh's order")
    add("--parameters", action="store_true", help="the inputs are plain parameters, whatever their number")
    _add_samples_in(parser)
    add("--components", choices=("interleaved", "blocked"), help="of flat vector fields (default: the smoother)")
    add("--allow-noise", action="store_true", help="accept a field that looks like noise on the mesh")
    add("--all-nodes", action="store_true", help="learn on all nodes of second-order cells, not only on their corners")
    add("--skip-failed", action="store_true", help="go on without runs that are missing, broken, NaN or ended early")
    add("--keep-all", action="store_true", help="keep the runs that look diverged, empty or otherwise suspect")


def _add_inputs(parser: argparse.ArgumentParser, summary: str) -> None:
    parser.add_argument("--inputs", action="extend", nargs="+", metavar="FILE", help=summary)


def _add_samples_in(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples-in", choices=("rows", "columns"), help="where a square array has its samples")


def _add_name(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=tuple(NAMES), metavar="NAME", help=", ".join(NAMES))


def _add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the result folder to create")


def _add_resume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run at --out")


def _add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=_COUNT, metavar="N", help="worker processes (default: one a core)")


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=_SEED, default=0, metavar="N", help="of all random draws (default 0)")


def _add_cache(parser: argparse.ArgumentParser) -> None:
    summary = "keeps solved snapshots (default: $KERAS_MINN_CACHE, or ~/.cache/keras-minn)"
    parser.add_argument("--cache", type=Path, metavar="DIR", help=summary)
