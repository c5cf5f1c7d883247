"""From a field's components at each node to one number there: one of them, their length, or a tensor's invariant."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

Pick: TypeAlias = Callable[[np.ndarray], np.ndarray]  # it removes the last axis

MAGNITUDE = "magnitude"
_AXES = "xyz"
_PLANE = ("xx", "yy", "xy")
_PLANE_STRAIN = ("xx", "yy", "zz", "xy")
_SYMMETRIC = ("xx", "yy", "zz", "xy", "yz", "xz")  # as VTK and CalculiX order them


def picks_of(sample: np.ndarray, axes: int, given: Sequence[str] = ()) -> dict[str, Pick]:
    """All that can be asked of values like `sample`, `(..., components)`, on a mesh with so many `axes`.

    The names that were `given` to the components in their files also tell the order of a tensor's entries.
    """
    count = sample.shape[-1]
    picks: dict[str, Pick] = {MAGNITUDE: lambda values: np.linalg.norm(values, axis=-1)}
    names = {str(k): k for k in range(count)}
    if 1 < count <= len(_AXES):
        names |= {axis: k for k, axis in enumerate(_AXES[:count])}
    names |= {name: k for k, name in enumerate(given)}
    entries = _named_entries(given) or _entries(sample, axes)
    names |= {entry[::-1]: k for k, entry in enumerate(entries)} | {entry: k for k, entry in enumerate(entries)}
    picks |= {name: partial(np.take, indices=k, axis=-1) for name, k in names.items()}
    if entries:
        picks["von_mises"] = partial(_von_mises, entries)
        picks |= {f"principal_{rank + 1}": partial(_principal, entries, rank) for rank in range(3)}
    return picks


def _named_entries(names: Sequence[str]) -> tuple[str, ...]:
    """The entries that names such as `XY`, `SXY` or `S12` stand for; none unless all are of that kind."""
    ends = tuple(name[-2:].lower().translate(str.maketrans("123", _AXES)) for name in names)
    return ends if all(len(end) == 2 and set(end) <= set(_AXES) for end in ends) else ()


def _entries(sample: np.ndarray, axes: int) -> tuple[str, ...]:
    """Which entry of a tensor each component is; none if they cannot be a tensor's."""
    count = sample.shape[-1]
    if count == 4 and np.allclose(sample[..., 1], sample[..., 2], rtol=1e-4, atol=0):
        return "xx", "xy", "yx", "yy"
    if count == 9:
        return tuple(row + column for row in _AXES for column in _AXES)
    by_count = {3: _PLANE if axes == 2 else (), 4: _PLANE_STRAIN, 6: _SYMMETRIC}
    return by_count.get(count, ())


def _symmetric(entries: tuple[str, ...], values: np.ndarray) -> list[np.ndarray]:
    """The six entries of the symmetric part. Those that a plane tensor lacks are zero."""
    found = []
    for entry in _SYMMETRIC:
        places = [k for k, own in enumerate(entries) if own in (entry, entry[::-1])]
        total = sum((values[..., k] for k in places), np.zeros(values.shape[:-1]))
        found.append(total / max(1, len(places)))
    return found


def _von_mises(entries: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    xx, yy, zz, xy, yz, xz = _symmetric(entries, values)
    normal = (xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2
    return np.sqrt(normal / 2 + 3 * (xy**2 + yz**2 + xz**2))


def _principal(entries: tuple[str, ...], rank: int, values: np.ndarray) -> np.ndarray:
    """The eigenvalue of this `rank`, from the greatest down. The closed form is many times quicker than LAPACK."""
    xx, yy, zz, xy, yz, xz = _symmetric(entries, values)
    mean = (xx + yy + zz) / 3
    a, b, c = (normal - mean for normal in (xx, yy, zz))
    radius = np.sqrt((a**2 + b**2 + c**2 + 2 * (xy**2 + yz**2 + xz**2)) / 6)
    determinant = a * b * c + 2 * xy * yz * xz - a * yz**2 - b * xz**2 - c * xy**2
    cosine = np.divide(determinant, 2 * radius**3, out=np.zeros_like(radius), where=radius > 0)
    angle = np.arccos(cosine.clip(-1, 1)) / 3
    return mean + 2 * radius * np.cos(angle - 2 * np.pi * rank / 3)
