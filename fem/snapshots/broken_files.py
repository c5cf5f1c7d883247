"""Files of a series that cannot be read, or are cut short.

Each such file gets a sound one as its stand-in, with a note of its fault. So the samples keep their names and their
places until they are paired with their inputs, and all faults can be told at once.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import TypeVar

from fem.formats.errors import one_line
from fem.roster import Cause, Fault

K = TypeVar("K")
T = TypeVar("T")
_LIKELY_CAUSE = "Most likely its job was stopped, or the disk was full."


class Tolerate(Enum):
    """Which files of a series get stand-ins. Any other broken one is an error."""

    NONE = auto()
    UNREADABLE = auto()
    SHORT_TOO = auto()  # only where all must lie on one mesh


def readable(files: Sequence[Path], read: Callable[[Path], T]) -> Iterator[T]:
    """What `read` gives for each file that it can read. If it can read none, the first one's error is raised."""
    errors = []
    for file in files:
        try:
            yield read(file)
        except (ValueError, OSError) as error:
            errors.append(error)
    if len(errors) == len(files):
        raise errors[0]


def with_stand_ins(
    items: Iterable[K], read: Callable[[K], T], known: Mapping[K, Fault] | None = None
) -> Iterator[tuple[T, Fault | None]]:
    """What `read` gives for each item, or a stand-in and the item's fault. Some faults may be `known` already.

    If no item can be read, the first error is raised.
    """
    sound = None
    first_error = None
    waiting: list[Fault] = []
    for item in items:
        if known and item in known:
            waiting.append(known[item])
            continue
        try:
            sound = read(item)
        except (ValueError, OSError) as error:
            first_error = first_error or error
            waiting.append(Fault(Cause.UNREADABLE, f"{one_line(error)} {_LIKELY_CAUSE}"))
            continue
        yield from ((sound, fault) for fault in waiting)
        yield sound, None
        waiting.clear()
    if sound is None:
        raise first_error or ValueError("There is no file to read.")
    yield from ((sound, fault) for fault in waiting)


def cut_short(shapes: Mapping[Path, tuple[int, ...]]) -> dict[Path, Fault]:
    """The few files whose arrays have fewer rows than most, given the shape of a sample in each."""
    usual, count = Counter(shapes.values()).most_common(1)[0]
    short = [file for file, shape in shapes.items() if shape[1:] == usual[1:] and shape[:1] < usual[:1]]
    if 2 * count <= len(shapes) or count + len(short) < len(shapes):
        return {}
    faults = {}
    for file in short:
        reason = f"{file} has {shapes[file][0]:,} rows, and most files {usual[0]:,}. {_LIKELY_CAUSE}"
        faults[file] = Fault(Cause.CUT_SHORT, reason)
    return faults
