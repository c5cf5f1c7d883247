"""What is worth a warning about a field that was read. Programs branch on the code, and people read the text."""

from dataclasses import dataclass
from enum import Enum, auto


class Code(Enum):
    """The kinds of doubt that a later step may settle. All the rest are `OTHER`."""

    BETWEEN_VERTICES = auto()  # some values lie at nodes that are no vertices, and are left out
    POINTS_MOVED = auto()  # the points of some file are not where the mesh has them
    OTHER = auto()


@dataclass(frozen=True)
class Doubt:
    """The sentences of one warning, and its kind."""

    text: str
    code: Code = Code.OTHER
