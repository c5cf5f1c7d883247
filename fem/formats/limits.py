"""The largest meshes and arrays that are read. A header that claims more is refused before anything is allocated."""

import math
from collections.abc import Iterable

from fem.memory import total_memory

MOST_POINTS = 100_000_000  # far beyond any mesh that fits in memory with its samples
MOST_CELLS = 600_000_000  # a solid has about six tetrahedra a point
MOST_VALUES = 10_000_000_000  # in one array
MOST_FILE_BYTES = 64_000_000_000  # of a mesh file, once unpacked
MOST_TEXT_BYTES = 4_000_000_000  # of a text file, or of a workbook once unpacked
MOST_FILES = 1_000_000  # or cells of a MATLAB file, each of which is a sample
_ALWAYS_ROOM = 1e8  # bytes, for which nobody asks how large the memory is


def check_size(count: int, limit: int, what: str) -> int:
    """`count` as an `int`, if it is a possible number of `what` (a plural noun) and within `limit`."""
    count = int(count)
    if count < 0:
        raise ValueError(f"it claims {count:,} {what}, so it is damaged. Export it again.")
    if count > limit:
        raise ValueError(
            f"it claims {count:,} {what}, and the limit is {limit:,}. "
            "If it is not damaged, export a smaller part or a coarser mesh."
        )
    return count


def check_room(shape: Iterable[int], itemsize: int = 8) -> None:
    """Refuse an array that is past the limit or larger than memory, before it is allocated."""
    count = check_size(math.prod(check_size(n, MOST_VALUES, "values") for n in shape), MOST_VALUES, "values")
    size = count * itemsize
    if size > _ALWAYS_ROOM and size > total_memory():
        raise ValueError(
            f"it claims {count:,} values, which take {size / 1e9:.3g} GB, and this process may use "
            f"{total_memory() / 1e9:.3g} GB of memory. If it is not damaged, use fewer samples, or allow more memory."
        )
