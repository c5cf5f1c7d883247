"""What each run should have given, judged by the others, in a way that several bad runs cannot bend.

Kernel regression gives every left-out residual from one inverse matrix. A bad run spoils those of its neighbours too,
so the runs that fit worst are first set aside one at a time, under each of a few kernels. The kernel that fits the rest
best is kept. Runs then come back, for as long as any misses by little more than those that are in already. So errors
that grow towards a corner of the design come back step by step, and only runs beyond a wide gap stay out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..numerics.kernel import correlation
from .design import Design
from .jumps import explained_by_steps

_LENGTHS = (0.3, 1.0, 3.0)  # of the kernels, in typical distances between runs
_NUGGETS = (1e-7, 1e-4, 1e-2, 1.0)
_MOST_ASIDE = 0.25  # of the runs
_NEIGHBOURS = 4
_USUAL = 0.9  # the quantile of the misses that a run's own is compared with
_GAP = 5.0  # how many times the usual miss a run must be off
_FEW = 15.0  # with this many runs the usual miss is so unsure that the gap is doubled


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each run, what the others predict of it, whether it is far from that, and whether a jump explains it."""

    expected: np.ndarray
    outlying: np.ndarray
    jumps: np.ndarray


class Regressions:
    """Kernel regressions on one set of runs, for any targets."""

    def __init__(self, design: Design) -> None:
        self._design = design
        variants = [design.plain]
        if not np.array_equal(design.plain, design.logarithmic):
            variants.append(design.logarithmic)
        self._kernels = np.array([kernel for places in variants for kernel in _kernels(places)])
        self._inverses = np.linalg.inv(self._kernels)

    def left_out(self, targets: np.ndarray) -> np.ndarray:
        """Each run's targets as all the others predict them, under the kernel that does so best."""
        diagonals = np.einsum("kii->ki", self._inverses)
        residuals = self._inverses @ targets / diagonals[:, :, None]
        best = np.linalg.norm(residuals, axis=2).mean(axis=1).argmin()
        return targets - residuals[best]

    def robust(self, targets: np.ndarray, usable: np.ndarray, least: np.ndarray | float) -> Residuals:
        """Judge `(runs, columns)` targets by the `usable` runs. A miss below the `least` never makes an outlier."""
        centre = np.median(targets[usable], axis=0)
        centred = targets - centre
        kernel, inside = self._core(centred, usable)
        neighbours = self._design.nearest(np.arange(len(targets)), _NEIGHBOURS)
        gap = _GAP * (1 + _FEW / usable.sum())
        while True:
            expected, doubts = _predicted(kernel, centred, inside)
            misses = np.linalg.norm(centred - expected, axis=1)
            is_far = misses > gap * _usual(misses, inside, neighbours) / 2
            is_surprising = misses / doubts > gap * _usual(misses / doubts, inside, neighbours)
            outlying = ~inside & is_far & is_surprising & (misses > least)
            returning = usable & ~inside & ~outlying
            if not returning.any():
                break
            inside = inside | returning
        jumps = explained_by_steps(self._design.plain, kernel, centred, expected, inside, outlying & usable)
        return Residuals(expected + centre, outlying, jumps)

    def _core(self, targets: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel that best fits most of the runs, and a mask of those runs."""
        fits = _Fits(self._inverses, np.where(usable[:, None], targets, 0))
        for run in np.flatnonzero(~usable):
            fits.set_aside(np.full(len(self._kernels), run))
        for _ in range(int(_MOST_ASIDE * usable.sum())):
            fits.set_aside(fits.worst())
        best = fits.mean_misses().argmin()
        return self._kernels[best], fits.inside[best]


class _Fits:
    """The fits under all kernels at once. Setting a run aside changes each inverse by a matrix of rank one."""

    def __init__(self, inverses: np.ndarray, targets: np.ndarray) -> None:
        self._inverses = inverses
        self._amounts = inverses @ targets
        self._diagonals = np.einsum("kii->ki", inverses).copy()
        self._changes = np.zeros((len(inverses), 0, len(targets)))
        self.inside = np.ones(self._diagonals.shape, bool)

    def worst(self) -> np.ndarray:
        """For each kernel, the run whose residual is largest beside its standard deviation."""
        squares = np.einsum("kij,kij->ki", self._amounts, self._amounts)
        return np.where(self.inside, squares / self._diagonals, -1).argmax(axis=1)

    def mean_misses(self) -> np.ndarray:
        return np.mean(np.linalg.norm(self._amounts, axis=2) / self._diagonals, axis=1, where=self.inside)

    def set_aside(self, runs: np.ndarray) -> None:
        """Take one run out of each kernel's fit."""
        kernels = np.arange(len(runs))
        earlier = self._changes[kernels, :, runs][:, None] @ self._changes
        root = np.sqrt(self._diagonals[kernels, runs])[:, None]
        change = (self._inverses[kernels, runs] - earlier[:, 0]) / root
        self._amounts -= change[:, :, None] * (self._amounts[kernels, runs] / root)[:, None]
        self._changes = np.concatenate([self._changes, change[:, None]], axis=1)
        self.inside[kernels, runs] = False
        self._diagonals = np.where(self.inside, np.maximum(self._diagonals - change**2, _NUGGETS[0]), 1)


def _kernels(places: np.ndarray) -> list[np.ndarray]:
    """Matern kernels of several lengths and nuggets, each with a linear trend."""
    centred = places - places.mean(axis=0)
    scaled = centred / (np.sqrt(centred.var(axis=0).sum()) or 1.0)
    squares = cdist(scaled, scaled, "sqeuclidean")
    trend = 1 + scaled @ scaled.T
    smooth = [trend * (1 + correlation("matern 5/2", squares / length**2)) for length in _LENGTHS]
    return [kernel + nugget * np.eye(len(places)) for kernel in smooth for nugget in _NUGGETS]


def _predicted(kernel: np.ndarray, targets: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's targets as the other runs `inside` predict them, and the kernel's standard deviation for that."""
    inverse = np.linalg.inv(kernel[np.ix_(inside, inside)])
    amounts = inverse @ targets[inside]
    across = kernel[:, inside]
    expected = across @ amounts
    variances = kernel.diagonal() - np.sum((across @ inverse) * across, axis=1)
    expected[inside] = targets[inside] - amounts / inverse.diagonal()[:, None]
    variances[inside] = 1 / inverse.diagonal()
    return expected, np.sqrt(variances.clip(min=_NUGGETS[0]))


def _usual(misses: np.ndarray, inside: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """For each run, a large miss among the runs `inside`, or that of its neighbours if those miss by more."""
    nearby = np.where(inside, misses, 0)[neighbours].max(axis=1)
    return np.maximum(nearby, np.quantile(misses[inside], _USUAL))
