"""The components of vectors and tensors, as their names tell them. Programs differ in their order."""

import os
import re
from collections.abc import Sequence

Names = tuple[str, ...]

VTK_TENSOR = ("XX", "YY", "ZZ", "XY", "YZ", "XZ")
XDMF_TENSOR = ("XX", "XY", "XZ", "YY", "YZ", "ZZ")
_AS_AXES = str.maketrans("123xyz", "XYZXYZ")
_INDEX = re.compile(r"[123]{1,2}|[xyzXYZ]{1,2}")
_VECTORS = (("X", "Y"), ("X", "Y", "Z"))
_FULL_TENSORS = (("XX", "XY", "YX", "YY"), tuple(a + b for a in "XYZ" for b in "XYZ"))
_SYMMETRIC_TENSORS = (("XX", "YY", "XY"), ("XX", "YY", "ZZ", "XY"), VTK_TENSOR)


def usual_order(names: Sequence[str]) -> list[int] | None:
    """The order for these names, if they are the components of one vector or tensor, as `U1, U2` or `Sxx, ...` are."""
    indices = _indices(names)
    for wanted in (*_VECTORS, *_FULL_TENSORS):
        if sorted(indices) == sorted(wanted):
            return [indices.index(each) for each in wanted]
    for wanted in _SYMMETRIC_TENSORS:
        if order := symmetric_order(names, wanted):
            starts_with_diagonal = order[:2] == [0, 1]  # as in Voigt's order, which each solver ends in its own way
            return list(range(len(names))) if starts_with_diagonal else order
    are_some = len(set(indices)) == len(indices) > 1 and len(set(map(len, indices))) == 1
    return list(range(len(names))) if are_some else None


def symmetric_order(names: Sequence[str], wanted: Names) -> list[int] | None:
    """Where each `wanted` component is among the names, if those are of such a symmetric tensor."""
    indices = ["".join(sorted(each)) for each in _indices(names)]
    return [indices.index(each) for each in wanted] if sorted(indices) == sorted(wanted) else None


def of_complex(names: Sequence[str], count: int) -> Names:
    """The names of the real and imaginary parts of `count` components, which may have `names`."""
    if count == 1:
        return "real", "imaginary"
    return tuple(f"{name} {part}" for name in names or range(count) for part in ("real", "imaginary"))


def _indices(names: Sequence[str]) -> list[str]:
    """What follows the stem of each name, as `X` or `XY`; nothing if any is no such index."""
    stem = os.path.commonprefix(list(names))  # noqa: RUF071 (they are no paths)
    ends = [name.removeprefix(stem) for name in names]
    if not all(map(_INDEX.fullmatch, ends)):
        return []
    if "".join(ends).isdigit():
        if re.search(r"\d\.?$", stem):  # the digits end a longer number
            return []
    elif any(len(end) == 2 for end in ends):  # Ansys calls a normal stress SX, and a shear SXY
        ends = [end * 2 if len(end) == 1 else end for end in ends]
    return [end.translate(_AS_AXES) for end in ends]
