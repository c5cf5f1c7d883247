"""Files of a series that cannot be read, or are cut short.

Each such file gets a sound one as its stand-in, with a note of its fault. So the samples keep their names and their
places until they are paired with their inputs, and all faults can be told at once.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from fem.formats import varying_meshes
from fem.formats.errors import one_line
from fem.formats.stored import Stored
from fem.roster import Cause, Fault

T = TypeVar("T")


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


def with_stand_ins(files: Iterable[Path], read: Callable[[Path], Stored]) -> Iterator[tuple[Stored, Fault | None]]:
    """What each file holds, or a stand-in and the file's fault. If none can be read, the first error is raised."""
    sound = None
    waiting: list[Exception] = []
    for file in files:
        try:
            sound = read(file)
        except (ValueError, OSError) as error:
            waiting.append(error)
            continue
        yield from ((sound, _fault(error)) for error in waiting)
        yield sound, None
        waiting.clear()
    if sound is None:
        raise waiting[0]
    yield from ((sound, _fault(error)) for error in waiting)


def without_short_files(stored: Stored) -> Stored:
    """Files that must lie on one mesh, with stand-ins for the few that have fewer rows than most."""
    pieces = stored.pieces
    if not stored.misfit or not stored.labels or any(piece.mesh for piece in pieces):
        return stored
    shapes = [piece.values.shape[1:] for piece in pieces]
    usual, count = Counter(shapes).most_common(1)[0]
    is_short = [shape[1:] == usual[1:] and shape[:1] < usual[:1] for shape in shapes]
    if 2 * count <= len(pieces) or count + sum(is_short) < len(pieces):
        return stored

    sound = pieces[shapes.index(usual)]
    faults = list(stored.faults or [None] * len(pieces))
    named = []
    for k, label in enumerate(stored.labels):
        named.append((label, sound if is_short[k] else pieces[k]))
        if is_short[k] and faults[k] is None:
            reason = f"{label} has {shapes[k][0]:,} rows, and most files {usual[0]:,}. Most likely its job was stopped."
            faults[k] = Fault(Cause.CUT_SHORT, reason)
    whole = varying_meshes.series(named, len(named))
    return replace(whole, name=stored.name, labels=stored.labels, faults=tuple(faults))


def _fault(error: Exception) -> Fault:
    return Fault(Cause.UNREADABLE, f"{one_line(error)} Most likely its job was stopped, or the disk was full.")
