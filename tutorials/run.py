"""Execute the tutorials, and fail if one does: `python tutorials/run.py [--store] [NOTEBOOK ...]`."""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def worth_keeping(output: nbformat.NotebookNode) -> bool:
    """Standard error holds only progress bars and TensorFlow's start-up, and a shell leaves a bare colour reset."""
    return output.get("name") != "stderr" and output.get("text") != "\x1b[0m"


def execute(path: Path, store: bool) -> None:
    notebook, started = nbformat.read(path, as_version=4), time.monotonic()
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    print(f"{path.name}: {time.monotonic() - started:.0f} s", flush=True)
    if store:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if worth_keeping(output)]
        draft = path.with_suffix(".tmp")
        nbformat.write(notebook, draft)
        draft.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="replace the outputs in the notebooks")
    args = parser.parse_args()
    # The notebooks call `keras-minn`, which lies beside this Python.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    for path in args.notebooks:
        execute(path, args.store)


if __name__ == "__main__":
    main()
