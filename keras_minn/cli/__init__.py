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
from typing import TYPE_CHECKING, Any

from .parser import parse

if TYPE_CHECKING:
    from ..search.machine import Machine

# What the libraries raise for bad input or a failed solve. Anything else is a bug, and keeps its traceback.
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError, ArithmeticError)
# The libraries' messages name a keyword, where the command line has a flag.
_KEYWORD = re.compile(
    r"(?<= )(overwrite|parameters|allow_noise|all_nodes|skip_failed|keep_all"
    r"|samples_in|components|dof_coordinates|mesh|times|inputs|runs)"
    r'=(?:True|"(\w+)"|(?=\.(?: |$)))'
)
# A longer message, which must be quoting a user's file, keeps its start and its end.
_LONGEST_MESSAGE, _KEPT_START, _KEPT_END = 1000, 700, 300


def main(argv: Sequence[str] | None = None, machine: "Machine | None" = None) -> int:
    """Run a command and return its exit status: 0, or 1 for an error, 2 for bad usage, 130 for Ctrl-C.

    `machine` gives a search its clock and its cores. By default they are this computer's.
    """
    started = time.monotonic() if machine is None else machine.clock()
    args = None
    try:
        args = parse(argv)
        args.started = started
        args.machine = machine
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            import_module(f"{__name__}.{args.command}").execute(args)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _say("interrupted; go on by the same command with --resume" if _can_resume(args) else "interrupted")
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
    is_bare = not str(error) or type(error).__module__.startswith("numpy")
    if isinstance(error, MemoryError) and is_bare:
        from fem.memory import gigabytes, total_memory

        limit = f"this process may use {gigabytes(total_memory())}"
        return f"out of memory: {limit}. Use fewer samples or a coarser mesh, or allow more memory. {error}"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _can_resume(args: Namespace | None) -> bool:
    from ..folder.reading import CHECKPOINT

    if args is None or not hasattr(args, "resume"):
        return False
    return any(args.out.glob(f"{CHECKPOINT}*"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    """One line on standard error, whatever line breaks or control codes a user's file brought along."""
    words = _KEYWORD.sub(_as_flag, message).split()
    line = "".join(letter if letter.isprintable() else "?" for letter in " ".join(words))
    if len(line) > _LONGEST_MESSAGE:
        line = f"{line[:_KEPT_START]} ... {line[-_KEPT_END:]}"
    print(f"keras-minn: {line}", file=sys.stderr)


def _as_flag(match: re.Match[str]) -> str:
    """From `samples_in="rows"` to `--samples-in rows`."""
    keyword, value = match.groups()
    flag = "--" + keyword.replace("_", "-")
    return f"{flag} {value}" if value else flag
