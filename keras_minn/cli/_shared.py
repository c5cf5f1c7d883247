"""What several commands need: a silent TensorFlow, checks of output files, and the closing summary."""

import os
import platform
import sys
import tempfile
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fem import Mesh
from fem.shapes import check_own_mesh
from fem.snapshots.sources import members

from .._words import baseline_name, percent
from ..folder.writing import check_writable
from ..report.layout import Report, outputs_of
from ..surrogate.loading import load
from ..surrogate.surrogate import Surrogate

_LINE = 100  # letters, in a paragraph of the summary


def start_tensorflow() -> None:
    """Import TensorFlow and Keras without their start-up messages."""
    if "keras" in sys.modules:
        return
    os.environ["KERAS_BACKEND"] = "tensorflow"  # whatever the user's keras.json says
    if platform.machine() in ("x86_64", "AMD64"):
        # TensorFlow leaves oneDNN off on some of these processors, where it doubles the speed of the tiles.
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
    if os.environ.get("KERAS_MINN_DEBUG"):
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Some messages come from C++ before any setting is read, so the descriptor itself is diverted.
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            import keras  # noqa: F401
            import tensorflow as tf

            tf.get_logger().setLevel("ERROR")
            tf.config.list_logical_devices()  # the search for a GPU has messages of its own
    finally:
        sys.stderr.flush()
        os.dup2(kept, 2)
        os.close(kept)


def open_surrogate(folder: Path) -> Surrogate:
    """`load`, which starts TensorFlow quietly if the model needs it."""
    return load(folder, _before_keras=start_tensorflow)


def check_file(out: Path, suffixes: Sequence[str], overwrite: bool) -> None:
    """Raise now if the file `out` could not be written later."""
    if out.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {out}: the name must end in {' or '.join(suffixes)}")
    if out.is_dir():
        raise IsADirectoryError(f"{out} is a folder; choose another name")
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} already exists; choose another name, or pass --overwrite")
    check_writable(out, out)


def chosen_mesh(args: Namespace, surrogate: Surrogate) -> Mesh | None:
    """The mesh after --mesh, if the folder's shapes vary. Any other folder takes its own mesh, or none."""
    known = surrogate.test
    if args.mesh is None:
        if not surrogate.needs_mesh:
            return None
        raise ValueError(f"{args.folder} was trained on shapes that vary; give the new shape with --mesh FILE")
    files = members(args.mesh) or [args.mesh]
    if known.meshes is None:
        for file in files:
            check_own_mesh(known, Mesh.read(file), f"{args.folder} was", file)
        return None
    if len(files) > 1:
        raise ValueError(f"--mesh {args.mesh} names {len(files)} files, and a model is made for one mesh; give one")
    return Mesh.read(files[0])


def warn_of(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=1)


def reading_options(args: Namespace) -> dict[str, Any]:
    """The flags that say how to read snapshots, as keywords."""
    names = ("times", "input_mesh", "dof_coordinates", "samples_in", "components", "all_nodes", "skip_failed")
    options = {name: getattr(args, name) for name in names}
    options["parameters"] = args.parameters or None  # without the flag, the inputs' width and names decide
    return options


def summarise(report: Report, out: Path) -> None:
    """Print the main figures of a surrogate's report."""
    unit = "runs" if "times" in report else "samples"
    for _, name, figures in outputs_of(report):
        rows = _error_rows(figures, f"{report['test_samples']} {unit}")
        if name:
            show({"output": name})
            rows = {f"  {key}": text for key, text in rows.items()}
        show(rows)
    show(_training_rows(report))
    show({"results": str(out)})

    paragraphs = report.get("verdict", [])
    if paragraphs and "outputs" not in report:  # a lone output's verdict is a list of sentences
        paragraphs = [" ".join(paragraphs)]
    for paragraph in paragraphs:
        print()
        print(textwrap.fill(printable(paragraph), _LINE))


def _error_rows(figures: Report, samples: str) -> dict[str, str]:
    spread = f"median {percent(figures['test_error_median'])}, worst {percent(figures['test_error_worst'])}"
    baselines = [f"{baseline_name(key)} {percent(error)}" for key, error in figures["baselines"].items()]
    return {
        "test error": f"{percent(figures['test_error'])} over {samples} ({spread})",
        "training error": percent(figures["train_error"]),
        "baselines": ", ".join(baselines),
    }


def _training_rows(report: Report) -> dict[str, str]:
    weights = f"{report['parameters']:,} parameters, " if report["parameters"] else ""  # a regression has none
    rows = {"training": f"{weights}{report['seconds']:.0f} s"}
    if report.get("rate"):
        rows["model"] = report["chosen"]
        rows["prediction"] = f"{report['rate']:,.0f} samples a second, in batches"
    if report.get("paper_error"):
        rows["in the paper"] = f"{percent(report['paper_error'])}, at full size"
    if report.get("stop_reason"):
        rows["stopped"] = report["stop_reason"]
    return rows


def show(rows: dict[str, str]) -> None:
    for name, text in rows.items():
        print(printable(f"{name:<15} {text}"))


def printable(text: str) -> str:
    """Text from users' files without control codes, and without letters that the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    plain = "".join(letter if letter.isprintable() else "?" for letter in text)
    return plain.encode(encoding, "replace").decode(encoding)
