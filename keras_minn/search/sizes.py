"""The sizes that a U-net may have, and how much training each takes to pay.

Most of the work is on the finest level, so the light ones have no blocks there.
"""

from dataclasses import dataclass

from fem.samples import Shapes


@dataclass(frozen=True)
class Size:
    """The widths and the blocks of the levels from the finest on, and the passes of one sample that it needs."""

    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    passes: int = 0


@dataclass(frozen=True)
class Range:
    """Sizes with the largest first, and the fewest and the most samples in a batch."""

    sizes: tuple[Size, ...]
    smallest_batch: int
    largest_batch: int


_ON_OWN_LEVELS = Range(
    (
        Size((32, 48), (2, 3), 80_000),
        Size((16, 32), (2, 3), 40_000),
        Size((16, 32), (1, 3), 25_000),
        Size((16, 32, 32, 48), (1,), 5_000),
        Size((16, 32), (0, 1), 5_000),
        Size((16, 16, 32), (0, 1), 2_000),
        Size((16, 16, 16, 32), (0, 1), 2_000),
        Size((16, 16, 32), (0, 0, 1), 1_000),
        Size((16, 16, 16, 32), (0, 0, 1), 1_000),
        Size((16, 16, 16, 32), (0, 0, 0, 1)),
    ),
    smallest_batch=1,
    largest_batch=16,
)
# The first shared level has half as many nodes as the mesh, so these levels cost more than a mesh's own.
_ON_SHARED_LEVELS = Range(
    (
        Size((32, 32, 48), (1, 2), 10_000),
        Size((16, 32), (1, 1), 3_000),
        Size((16, 16, 32), (0, 1)),
    ),
    smallest_batch=2,
    largest_batch=2,
)


def range_for(shapes: Shapes) -> Range:
    return _ON_OWN_LEVELS if shapes is Shapes.ONE else _ON_SHARED_LEVELS
