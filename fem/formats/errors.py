"""The error that names a file, and the words that go into it."""

from pathlib import Path


class Unreadable(ValueError):
    """A file cannot be read. The message names it already, so the readers of enclosing files pass it on as it is."""


def unreadable(path: Path, cause: str, kind: type[Unreadable] = Unreadable) -> Unreadable:
    return kind(f"Cannot read {path}: {cause}")


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())


def has_remedy(error: BaseException) -> bool:
    """Whether an error is worded in whole sentences, and so needs no general advice after it.

    This decides the wording only. No class can tell it: NumPy and our checks of arguments both raise `ValueError`.
    """
    return isinstance(error, ValueError) and one_line(error).endswith(".")
