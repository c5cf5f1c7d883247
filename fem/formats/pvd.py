"""ParaView's `.pvd` collections, which list a file for each step."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from fem.files import atomic_path
from fem.formats import _scan
from fem.formats.limits import MOST_FILES, check_size
from fem.formats.stored import reading


class Step(NamedTuple):
    """A step's time, the files of its parts, and its place in the collection's list."""

    time: float
    files: list[Path]
    listed: int


def steps(path: Path) -> list[Step]:
    """The steps of a collection, in the order of their times."""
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
            part = item.get("part")
            file = _scan.beside(path, item.get("file", ""))
            found.setdefault((time, seen[time, part]), []).append(file)
            seen[time, part] += 1
        listed = [Step(time, files, k) for k, ((time, _), files) in enumerate(found.items())]
        return sorted(listed, key=lambda step: step.time)


def write(path: Path, times: Sequence[float], files: Sequence[Path], overwrite: bool) -> None:
    """List `files`, which lie in or below the collection's folder."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        name = file.relative_to(path.parent).as_posix()
        ElementTree.SubElement(collection, "DataSet", timestep=str(time), part="0", file=name)
    ElementTree.indent(root)
    with atomic_path(path, overwrite) as temporary:
        ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)
