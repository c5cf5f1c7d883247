"""One output of a dataset, a field or plain numbers, steady or in time; and the relative error of its predictions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from fem.norms import squared_norms
from fem.shapes import scalar_mass, space_on, stacked
from fem.snapshots.layout import Layout
from fem.space import squares_in
from fem.times import interpolation, simplest, slack

_ZERO = 1e-6  # of the samples' median norm: what a solver leaves of a field that is zero
_SMALL_NUMBER = 0.1  # of the mean size. A number may pass through zero, where its relative error has no bound.
_HARDLY = 0.05  # of an output's distance from zero: one that varies less sits on an offset
_BLOCK_VALUES = 2**20  # errors are taken in float64, so many at a time, to need little memory beside the data


@dataclass(frozen=True, eq=False)
class Output:
    """The values of one output in all samples.

    Attributes:
        space: that of a field; where shapes vary, that of the first sample. Plain numbers have none.
        values: `values[k]` is `(dim,)`, or `(steps, dim)` in time. Samples that differ in `dim` are held in an array
            of objects.
        times: of the steps, or None if it is steady. They may have a row for each run, with NaN at the steps that
            it lacks. The values at those steps repeat the run's last.
        layout: how it lay in the files that it was read from.
        meshes: an array with each sample's mesh, if it is a field on shapes that vary.
        offset: for each component, a large value that it hardly leaves, as `large_offset` finds it. Errors are then
            relative to what is left without it.
        component_names: those of a field's components, if its files gave any.
    """

    name: str
    space: Any
    values: np.ndarray
    times: np.ndarray | None = None
    layout: Layout | None = None
    meshes: Any = None
    offset: np.ndarray | None = None
    component_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def dim(self) -> int:
        """The number of values in one step of the first sample."""
        return self.values.shape[-1] if self.meshes is None else self.space.dim

    @property
    def steps(self) -> int:
        if self.times is None:
            return 1
        return len(self.values[0]) if self.values.dtype == object else self.values.shape[1]

    @property
    def rows(self) -> np.ndarray:
        """A row for each sample: a run's steps lie end to end."""
        if self.values.dtype == object:
            return stacked([own.ravel() for own in self.values])
        return self.values.reshape(len(self), -1)

    @property
    def known(self) -> np.ndarray:
        """Which steps each sample has, as `(samples, steps)`."""
        reached = True if self.times is None else ~np.isnan(self.times)
        return np.broadcast_to(reached, (len(self), self.steps))

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The matrix of the first sample's norm."""
        return sparse.eye_array(self.dim, format="csr") if self.space is None else self.space.mass_matrix

    def space_of(self, k: int) -> Any:
        """The space that sample `k` lies in. Plain numbers have none."""
        return self.space if self.meshes is None else space_on(self.space, self.meshes[k])

    def take(self, rows: Any) -> Self:
        """The samples at `rows`: indices, a mask or a slice."""
        times = self.times
        if times is not None and times.ndim == 2:
            times = simplest(times[rows])
        if self.meshes is None:
            return replace(self, values=self.values[rows], times=times)
        meshes = self.meshes[rows]
        space = space_on(self.space, meshes[0]) if len(meshes) else self.space
        return replace(self, space=space, values=stacked(self.values[rows]), times=times, meshes=meshes)

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The squared L2 norms of `values`, as `(samples, steps)`. Where shapes vary, give values for every sample."""
        if self.meshes is None:
            rows = values.reshape(-1, self.dim)
            squares = squared_norms(self.mass, rows) if self.space is None else squares_in(self.space, rows)
            return squares.reshape(len(values), -1)
        return np.array([self._squares_on_own_mesh(k, own) for k, own in zip(range(len(self)), values, strict=True)])

    def _squares_on_own_mesh(self, k: int, values: np.ndarray) -> np.ndarray:
        mass = scalar_mass(self.meshes[k], self.space.degree)
        components = self.space.components
        return squared_norms(mass, values.reshape(-1, mass.shape[0] * components), components)

    def missed(self, predictions: np.ndarray) -> np.ndarray:
        """The `squares` of the predictions' errors. They are zero at the steps that a run lacks."""
        if self.meshes is None:
            size = max(1, _BLOCK_VALUES // (self.steps * self.dim))
            blocks = [slice(start, start + size) for start in range(0, len(self), size)]
            squares = np.concatenate([self.squares(_difference(self.values[at], predictions[at])) for at in blocks])
        else:
            errors = (_difference(truth, own) for truth, own in zip(self.values, predictions, strict=True))
            squares = np.array([self._squares_on_own_mesh(k, error) for k, error in enumerate(errors)])
        return np.where(self.known, squares, 0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """What each sample's error is relative to: its norm, with a run's steps summed inside it.

        A field that is zero everywhere takes the mean norm of all samples, and a number that may pass through zero
        at least a tenth of that.
        """
        if self.offset is None:
            squares = self.squares(self.values)
        else:
            squares = self.missed(stacked([np.resize(self.offset, own.shape) for own in self.values]))
        norms = np.sqrt(np.sum(squares, axis=1, where=self.known))
        keeps_its_sign = self.space is None and self.offset is None and has_one_sign(self.values)
        return reference_sizes(norms, self.space is not None, keeps_its_sign)

    def with_offset(self) -> Self:
        """The same output, with the large offset that its values have, if any."""
        components = self.dim if self.space is None else getattr(self.space, "components", 1)
        by_component = [own.reshape(-1, components) for own in self.values]
        low = np.min([[column.min() for column in own.T] for own in by_component], axis=0)
        high = np.max([[column.max() for column in own.T] for own in by_component], axis=0)
        return replace(self, offset=large_offset(low, high))

    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """The relative L2 error of each sample."""
        return np.sqrt(self.missed(predictions).sum(axis=1)) / self.sizes

    def on(self, grid: np.ndarray | None) -> Self:
        """The runs at these times, by interpolation. Steps after a run's end repeat its last one, and are not known."""
        if self.times is None or grid is None:
            return self
        margin = slack(grid)
        if self.times.shape == grid.shape and np.abs(self.times - grid).max() <= margin:
            return self
        if self.values.dtype == object:
            values = np.empty(len(self), object)
        else:
            values = np.empty((len(self), len(grid), self.dim), self.values.dtype)
        times = np.tile(grid, (len(self), 1))
        all_times = np.broadcast_to(self.times, self.known.shape)
        for run, known in enumerate(self.known):
            own_times = all_times[run, known]
            own_values = self.values[run][known]
            end = own_times[-1]
            interpolated = interpolation(own_times, grid.clip(max=end)) @ own_values
            values[run] = interpolated.astype(own_values.dtype, copy=False)
            times[run, grid > end + margin] = np.nan
        return replace(self, values=values, times=simplest(times))


def _difference(truth: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    return truth - np.asarray(predictions, np.float64).reshape(truth.shape)


def has_one_sign(values: np.ndarray) -> bool:
    return bool((values > 0).all() or (values < 0).all())


def large_offset(low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """For components with these extremes: the end of each one's range that is nearer zero, if all hardly vary.

    An error of 1 Pa is no small one in a pressure that varies by 5 Pa around 101,325.
    """
    nearer = np.clip(0.0, low, high).astype(np.float64)
    width = np.max(high - low)
    return nearer if 0 < width < _HARDLY * np.abs(nearer).max() else None


def reference_sizes(norms: np.ndarray, is_field: bool, keeps_its_sign: bool = False) -> np.ndarray:
    """What the errors of samples with these norms are relative to."""
    mean = norms.mean() or 1.0
    if is_field:
        return np.where(norms > _ZERO * np.median(norms), norms, mean)
    if keeps_its_sign and _spans_decades(norms):  # its small values are as much its own as its large ones
        return norms
    return norms.clip(_SMALL_NUMBER * mean)


def _spans_decades(sizes: np.ndarray) -> bool:
    """Whether the median lies nearer the middle of the range in the logarithm than in the sizes themselves."""
    low, median, high = np.quantile(sizes, [0, 0.5, 1])
    if low == high:
        return False
    in_logarithm = np.log(median / low) / np.log(high / low)
    return bool(abs(in_logarithm - 0.5) < abs((median - low) / (high - low) - 0.5))
