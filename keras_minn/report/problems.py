"""Parts of a result that may fail without costing the trained model."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LONGEST_CAUSE = 200  # letters


@contextmanager
def optional(problems: list[str], part: str | Path) -> Iterator[None]:
    """Note a failure in `problems` and go on, leaving nothing of `part` if it is a file or folder."""
    try:
        yield
    except Exception as error:  # noqa: BLE001 - nothing here is worth the loss of a trained model
        first_line = str(error).strip().partition("\n")[0]
        cause = first_line[:_LONGEST_CAUSE] or type(error).__name__
        if isinstance(part, Path):
            shutil.rmtree(part, ignore_errors=True)
            part.unlink(missing_ok=True)
            cause = cause.replace(f"{part.parent}{os.sep}", "")  # the folder has only a temporary name yet
            part = part.name
        problems.append(f"Left out {part} ({cause}).")
