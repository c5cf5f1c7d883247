"""Pictures of finite element functions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from fem.space import FESpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(
    space: FESpace,
    u: ArrayLike,
    ax: Axes | None = None,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: Any = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw one function: a graph on an interval, or colours on a region, a surface or a solid's boundary.

    A vector field is coloured by its length, with arrows in the plane.

    Args:
        space: the function's space.
        u: its `(space.dim,)` values.
        ax: where to draw; by default a new pyplot figure. A 3D mesh is projected onto flat axes.
        vmin, vmax: the range of the colours, or of a graph's vertical axis.
        cmap: a Matplotlib colour map or its name.
        colorbar: whether to add one.
        **style: passed to the Matplotlib artist.
    """
    return space.plot(u, ax, vmin=vmin, vmax=vmax, cmap=cmap, colorbar=colorbar, **style)
