"""ParaView's `.pvd` collections, which list a file for each step."""

from collections import Counter
from pathlib import Path

from fem.formats import _scan
from fem.formats.limits import MOST_FILES, check_size
from fem.formats.stored import reading


def steps(path: Path) -> list[tuple[float, list[Path]]]:
    """The times and files of a collection, in order. The parts of one step belong together."""
    with reading(path):
        try:
            items = list(_scan.xml(_scan.load(path)).iter("DataSet"))
        except LookupError as error:  # of its encoding
            raise EOFError(error) from error
        if not check_size(len(items), MOST_FILES, "files"):
            raise ValueError("it lists no files. Export it again.")
        found: dict[tuple[float, int], list[Path]] = {}
        seen: Counter[tuple[float, str | None]] = Counter()  # a part that comes again at one time is a new step
        for item in items:
            time = float(item.get("timestep") or 0)
            found.setdefault((time, seen[time, item.get("part")]), []).append(_scan.beside(path, item.get("file", "")))
            seen[time, item.get("part")] += 1
        return [(step[0], found[step]) for step in sorted(found)]
