"""Parts of a result folder that could not be read. A surrogate predicts without them, and fails if asked for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Unreadable:
    """Stands for a part, and holds what was wrong with its file."""

    kind: type[Exception]
    message: str


def attempted(read: Callable[[], T]) -> T | Unreadable:
    """What `read` gives, unless its file is missing or damaged."""
    try:
        return read()
    except (OSError, ValueError) as error:
        kind = type(error) if isinstance(error, OSError) else ValueError
        return Unreadable(kind, str(error))


def needed(part: T | Unreadable) -> T:
    """The part, or else the error that reading it gave."""
    if isinstance(part, Unreadable):
        raise part.kind(part.message)
    return part
