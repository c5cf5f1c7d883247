"""The ``keras-minn`` command: `parser` defines the arguments, and each command is a module of its name.

Commands check all they can before importing TensorFlow, so that a mistake is reported at once.
"""

import os
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .parser import parse

# What the libraries raise for bad input or a failed solve. Anything else is a bug, and keeps its traceback.
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError, ArithmeticError)
# The libraries' messages name a keyword, where the command line has a flag.
_KEYWORD = re.compile(
    r"(?<= )(overwrite|parameters|allow_noise|samples_in|components|dof_coordinates|mesh|times|inputs)"
    r'=(?:True|"(\w+)"|(?=\.(?: |$)))'
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 1 for an error, 2 for bad usage, 130 for Ctrl-C."""
    started, args = time.monotonic(), None
    try:
        args = parse(argv)
        args.started = started
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            import_module(f"{__name__}.{args.command}").execute(args)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _say("interrupted" + "; go on by the same command with --resume" * _can_resume(args))
        return 130
    except _EXPECTED as error:
        if os.environ.get("KERAS_MINN_DEBUG"):
            raise
        from ..folder.writing import AlreadyFinished

        if isinstance(error, AlreadyFinished):  # so that a job may be restarted with --resume until it succeeds
            _say(str(error))
            return 0
        _say(f"error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "out of memory; use a coarser mesh or fewer samples"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _can_resume(args: Namespace | None) -> bool:
    return args is not None and hasattr(args, "resume") and any(args.out.glob("keras-minn-checkpoint*"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    """One line on standard error, whatever line breaks or control codes a user's file brought along."""
    message = _KEYWORD.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(), message)
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    line = line if len(line) <= 1000 else f"{line[:700]} ... {line[-300:]}"
    print(f"keras-minn: {line}", file=sys.stderr)
