"""Shapes that combine by Boolean operations and mesh themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import _gmsh
from fem._gmsh import Frame
from fem.checks import coordinates, positive, real_array
from fem.mesh import Mesh

_NO_AREA = 1e-12  # of the square of a polygon's extent: what rounding leaves of points on a line


class Shape(ABC):
    """A region in 2D or 3D. `a | b` or `a + b` is the union, `a - b` the difference, `a & b` the overlap."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The low and the high corner of a box that holds the shape."""

    @abstractmethod
    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        """Add the shape to a pygmsh geometry, and return its pieces."""

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    def mesh(self, h: float) -> Mesh:
        """Triangles or tetrahedra whose largest diameter is close to `h`, and never above `1.1 * h`."""
        return _gmsh.generate(self._build, self.bounds, positive(h, "h"))

    def __or__(self, other: Shape) -> Shape:
        return _Combination("|", self, other) if isinstance(other, Shape) else NotImplemented

    __add__ = __or__

    def __sub__(self, other: Shape) -> Shape:
        return _Combination("-", self, other) if isinstance(other, Shape) else NotImplemented

    def __and__(self, other: Shape) -> Shape:
        return _Combination("&", self, other) if isinstance(other, Shape) else NotImplemented


class _Round(Shape):
    _DIM: int

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center = _point(center, self._DIM, "center")
        self.radius = positive(radius, "radius")

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.center) + np.array([[-self.radius], [self.radius]])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.center}, {self.radius})"


class Disk(_Round):
    """The points of the plane within `radius` of `center`.

    >>> round(fem.Disk((0, 0), 1).mesh(h=0.1).measure, 2)
    3.14
    """

    _DIM = 2

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        return [geometry.add_disk(frame.point(self.center), self.radius / frame.unit)]


class Ball(_Round):
    """The points of space within `radius` of `center`.

    >>> fem.Ball((0, 0, 0), 1).mesh(h=1).cell_type
    'tetra'
    """

    _DIM = 3

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        center = frame.point(self.center)
        ball = geometry.add_ball(center, self.radius / frame.unit)
        # Gmsh can loop for ever when a cut runs along the sphere's seam, so turn that off every axis.
        geometry.rotate(ball, center, 1.1, (0.83, 0.47, 0.29))
        return [ball]


class _Aligned(Shape):
    _DIM: int

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = _point(low, self._DIM, "low")
        self.high = _point(high, self._DIM, "high")
        if not np.less(self.low, self.high).all():
            raise ValueError(f"`low` must be below `high` on every axis; received {self.low} and {self.high}.")

    @property
    def bounds(self) -> np.ndarray:
        return np.array([self.low, self.high])

    def _sides(self, frame: Frame) -> list[float]:
        return (np.subtract(self.high, self.low) / frame.unit).tolist()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.low}, {self.high})"


class Rectangle(_Aligned):
    """The axis-aligned rectangle between the corners `low` and `high`.

    >>> round((fem.Rectangle((0, 0), (2, 2)) - fem.Rectangle((1, 1), (2, 2))).mesh(h=0.5).measure, 6)
    3.0
    """

    _DIM = 2

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        return [geometry.add_rectangle(frame.point(self.low), *self._sides(frame))]


class Box(_Aligned):
    """The axis-aligned box between the corners `low` and `high`.

    >>> round(fem.Box((0, 0, 0), (1, 2, 3)).mesh(h=2).measure, 6)
    6.0
    """

    _DIM = 3

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        return [geometry.add_box(frame.point(self.low), self._sides(frame))]


class Polygon(Shape):
    """The plane region inside `points`, which go round it in either direction without crossing.

    >>> round(fem.Polygon([(0, 0), (2, 0), (0, 1)]).mesh(h=0.5).measure, 6)
    1.0
    """

    def __init__(self, points: ArrayLike) -> None:
        corners = coordinates(points, "A polygon's points")
        corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]  # a closed ring is fine
        if corners.shape[1] != 2 or len(corners) < 3:
            raise ValueError(f"A polygon needs 3 or more distinct points in 2D; received shape {corners.shape}.")
        _check_simple(corners)
        self.points = tuple(map(tuple, corners.tolist()))

    @property
    def bounds(self) -> np.ndarray:
        return np.array([np.min(self.points, axis=0), np.max(self.points, axis=0)])

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        corners = np.array(self.points) - self.points[0]
        clockwise = _cross(corners, np.roll(corners, -1, axis=0)).sum() < 0
        ring = self.points[::-1] if clockwise else self.points
        return [geometry.add_polygon([frame.point(point) for point in ring])]

    def __repr__(self) -> str:
        return f"Polygon({self.points})"


@dataclass(frozen=True, repr=False)
class _Combination(Shape):
    operator: str
    left: Shape
    right: Shape
    _bounds: np.ndarray = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if self.left.dim != self.right.dim:
            raise ValueError(
                f"Cannot combine a {self.left.dim}D shape with a {self.right.dim}D one. "
                "Disk, Rectangle and Polygon are 2D; Ball and Box are 3D."
            )
        low, high = self.left.bounds
        right_low, right_high = self.right.bounds
        if self.operator == "|":
            low = np.minimum(low, right_low)
            high = np.maximum(high, right_high)
        elif self.operator == "&":
            low = np.maximum(low, right_low)
            high = np.minimum(high, right_high)
        object.__setattr__(self, "_bounds", np.array([low, high]))  # kept, so that a long chain needs no recursion

    @property
    def bounds(self) -> np.ndarray:
        return self._bounds.copy()

    def _build(self, geometry: Any, frame: Frame) -> list[Any]:
        # A plate with a thousand holes is a chain a thousand deep: walk it without recursion.
        steps: list[_Combination] = []
        first: Shape = self
        while isinstance(first, _Combination):
            steps.append(first)
            first = first.left
        pieces = first._build(geometry, frame)
        for step in reversed(steps):
            pieces = _gmsh.combine(geometry, step.operator, pieces, step.right._build(geometry, frame))
        return pieces

    def __repr__(self) -> str:
        return f"({self.left!r} {self.operator} {self.right!r})"


def _point(values: ArrayLike, dim: int, name: str) -> tuple[float, ...]:
    point = real_array(values, f"`{name}`")
    if point.shape != (dim,) or not np.isfinite(point).all():
        raise ValueError(f"`{name}` must be {dim} finite coordinates; received {values!r}.")
    return tuple(point.tolist())


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _check_simple(starts: np.ndarray) -> None:
    """Refuse crossing sides, on which Gmsh may never finish."""
    ends = np.roll(starts, -1, axis=0)
    sides = ends - starts
    low = np.minimum(starts, ends)
    high = np.maximum(starts, ends)
    for i in range(len(starts) - 2):
        end = len(starts) - 1 if i == 0 else len(starts)  # the last side is the first one's neighbour
        j = np.arange(i + 2, end)
        j = j[((low[j] <= high[i]) & (high[j] >= low[i])).all(axis=1)]
        across = _cross(sides[i], starts[j] - starts[i]) * _cross(sides[i], ends[j] - starts[i]) <= 0
        back = _cross(sides[j], starts[i] - starts[j]) * _cross(sides[j], ends[i] - starts[j]) <= 0
        if (across & back).any():
            raise ValueError(f"Sides {i} and {j[across & back][0]} of the polygon cross. List its points in order.")
    twice_the_area = abs(_cross(starts - starts[0], sides).sum())
    if twice_the_area <= _NO_AREA * np.ptp(starts, axis=0).max() ** 2:
        raise ValueError("The polygon has no area: its points lie on one line.")
