"""A band at each node: the truth lies within `prediction +- band` with a chosen probability.

    band = quantile * pattern * scale + rounding

The scale follows the prediction: its size, its value at the node, and how much it changes to the nearby nodes. The
pattern is the held-out samples' mean error at that place and time, over their scale. The quantile is that of their
errors over `pattern * scale`, each sample with the pattern of the others. It is taken at `coverage * (n + 1) / n`,
which pays for having only `n` samples (conformal risk control: Angelopoulos et al., arXiv 2208.02814).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from fem.output import Output
from fem.shapes import space_on
from fem.times import slack

from .bound import conformal_rank

# Weights of a constant, the size, the value and the change. The held-out samples choose a row, or fit their own.
_MIXES = np.array([(1, 0, 0, 0), (0.25, 1, 0, 0), (0.25, 0, 1, 0), (0.1, 0, 0, 1), (0.1, 1, 1, 1), (0.01, 0, 1, 1)])
_TRUSTS = (1.0, 0.5, 0.05)  # of a place's own mean error, against the mean of all places; likewise chosen
_PRIOR = 0.1  # so many samples' worth of the latter is always added, for the places that few samples have
_FITTING_STEPS = 40
_JUDGED_AT = 0.9  # the coverage at which those choices are compared
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_POOLED, _FEWEST_PLACES = 200_000, 32  # values that make the choices and give the quantiles
_QUANTILES = 2000
_MOST_ANCHORS = 5000
_NEARBY: WeakKeyDictionary[Any, np.ndarray] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Band:
    """Of one output. Plain numbers are the components of a single place."""

    count: np.ndarray  # of the held-out samples
    mix: np.ndarray  # (4, components)
    pattern: np.ndarray  # (steps, places, components)
    quantiles: np.ndarray  # evenly spaced, the last being the largest score
    times: np.ndarray  # of the steps; none if steady
    anchors: np.ndarray  # where the places lie, if each sample is meshed anew; else none, and they are the nodes

    @classmethod
    def of(cls, held_out: Output, predictions: np.ndarray, same_cells: bool = True) -> Self:
        rng, components = np.random.default_rng(0), _components(held_out.space, held_out.dim)
        remeshed = held_out.meshes is not None and not same_cells
        anchors = _anchors(held_out, rng) if remeshed else np.zeros((0, 0))
        places = np.arange(len(anchors) or held_out.dim // components)
        few = rng.permutation(places)[: max(_FEWEST_PLACES, _POOLED // (len(held_out) * held_out.steps * components))]
        observed = _observed(held_out, predictions, anchors, few)
        errors, features, known = (np.stack(each) for each in zip(*observed, strict=True))
        means = features.sum(axis=(0, 1, 2)).T / max(1, known[..., 0].sum())
        mixes = _MIXES[:, :, None] / np.where(means > 0, means, np.inf)
        mix, trust, quantiles = _best(errors, features, known, mixes)

        sums, counts = np.zeros((2, held_out.steps, len(places), components))
        for error, own, seen in _observed(held_out, predictions, anchors, places):
            sums += _ratio(error, _scale(own, mix))
            counts += seen
        pattern = _pattern(sums, counts, sums > 0, trust)
        diverged = np.mean([not np.isfinite(each).all() for each in predictions])
        times = np.zeros(0) if held_out.times is None else np.nanmax(np.atleast_2d(held_out.times), axis=0)
        quantiles = np.r_[quantiles, np.full(round(len(quantiles) * diverged / max(1 - diverged, 0.01)), np.inf)]
        return cls(np.array(len(held_out)), mix, pattern.astype(np.float32), quantiles, times, anchors)

    def around(self, space: Any, predictions: np.ndarray, coverage: float, times: np.ndarray | None) -> np.ndarray:
        """For predictions of shape `(..., dim)`, or `(..., steps, dim)` at `times`. NaN after the held-out runs end."""
        count = int(self.count)
        conformal_rank(count, coverage)
        rank = math.ceil(coverage * (count + 1) / count * len(self.quantiles) - 1e-6)
        quantile = self.quantiles[min(max(rank, 1), len(self.quantiles)) - 1]
        pattern = self.pattern if times is None or not len(self.times) else self._at(times)
        if len(self.anchors):
            pattern = pattern[:, _tree(self.anchors).query(_nodes(space))[1]]
        runs = predictions.reshape(-1, *pattern.shape)
        bands = np.empty(runs.shape, np.result_type(runs, np.float32))
        for band, run in zip(bands, runs, strict=True):
            features = _features(space, run, slice(None))
            band[:] = np.where(pattern == 0, 0, quantile) * pattern * _scale(features, self.mix) + _rounding(features)
        return bands.reshape(predictions.shape)

    def _at(self, times: np.ndarray) -> np.ndarray:
        position = np.interp(times, self.times, np.arange(len(self.times)))
        before, share = position.astype(int), (position % 1)[:, None, None]
        pattern = (1 - share) * self.pattern[before] + share * self.pattern[np.ceil(position).astype(int)]
        pattern[times > self.times[-1] + slack(self.times)] = np.nan
        return pattern


def _best(
    errors: np.ndarray, features: np.ndarray, known: np.ndarray, mixes: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The mix and the trust with the least pinball loss, and their quantiles. The first axis counts samples."""
    # Places that are never wrong, such as a fixed boundary, would be covered at the expense of the others.
    wrong, several = errors.max(axis=0) > 0, errors[0, ..., 0].size > 1
    if not (pooled := known & wrong).any():
        return mixes[0], _TRUSTS[0], np.zeros(1)
    units = np.broadcast_to(errors.sum(axis=(0, 1, 2)), errors.shape)[pooled]  # all components weigh the same
    missed, best = errors[pooled] / units, (np.inf, mixes[0], _TRUSTS[0], np.zeros(0))
    for mix in [*mixes, _fitted(errors, features, pooled, mixes.mean(axis=0))] if several else mixes:
        scale = _scale(features, mix)
        ratios = _ratio(errors, scale)
        for trust in _TRUSTS if several else _TRUSTS[:1]:
            pattern = _pattern(ratios.sum(axis=0) - ratios, known.sum(axis=0) - known, wrong, trust)
            widths = (scale * pattern)[pooled] / units
            gaps = missed - np.quantile(_ratio(missed, widths), _JUDGED_AT) * widths
            if (loss := np.maximum(_JUDGED_AT * gaps, (_JUDGED_AT - 1) * gaps).sum()) < best[0]:
                best = loss, mix, trust, widths
    _, mix, trust, widths = best
    scores, samples = np.where((widths > 0) | (missed == 0), _ratio(missed, widths), np.inf), np.nonzero(pooled)[0]
    # Counted by width too, or a quiet background would hide that the few places which matter are missed.
    by_width = _ratio(widths, np.bincount(samples, widths)[samples])
    return mix, trust, np.maximum(_quantiles(scores, np.ones(len(scores))), _quantiles(scores, by_width))


def _fitted(errors: np.ndarray, features: np.ndarray, pooled: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The mix whose scale is likeliest as the mean of exponential errors. Each step keeps its weights positive."""
    mix, rng = start.copy(), np.random.default_rng(0)
    for weights, missed, terms, own in zip(mix.T, errors.T, np.moveaxis(features.T, 0, -1), pooled.T, strict=True):
        some = rng.permutation(own.sum())[: _POOLED // 10]
        missed, terms = missed[own][some], terms[own][some]
        for _ in range(_FITTING_STEPS if missed.any() else 0):
            inverse = 1 / (terms @ weights + _ROUNDING * missed.mean())
            weights *= np.sqrt(_ratio((missed * inverse**2) @ terms, inverse @ terms))
    return mix


def _pattern(sums: np.ndarray, counts: np.ndarray, wrong: np.ndarray, trust: float) -> np.ndarray:
    """Each place's mean, drawn towards that of all places."""
    axes = -3, -2
    overall = _ratio(sums.sum(axis=axes, keepdims=True), (counts * wrong).sum(axis=axes, keepdims=True))
    own = (sums + _PRIOR * overall) / (counts + _PRIOR)
    return (wrong | (counts == 0)) * (trust * own + (1 - trust) * overall)


def _quantiles(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order, count = np.argsort(scores), min(len(scores), _QUANTILES)
    shares = np.cumsum(weights[order])
    return scores[order[np.searchsorted(shares, shares[-1] * (np.arange(1, count + 1) / count - 1e-9))]]


def _observed(
    held_out: Output, predictions: np.ndarray, anchors: np.ndarray, places: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each sample at these places: its errors beyond rounding, its features, and which of them count."""
    components = _components(held_out.space, held_out.dim)
    for k, steps in enumerate(held_out.known):
        space = held_out.space_of(k)
        truth, own = (each[k].reshape(len(steps), -1, components) for each in (held_out.values, predictions))
        nodes, inside = places, np.full(len(places), finite := np.isfinite(own).all())
        own = own if finite else np.zeros(own.shape)
        if len(anchors):
            points = _nodes(space)
            distances, nodes = _tree(points).query(anchors[places])
            inside &= distances <= np.linalg.norm(points[nodes] - points[_nearby(space)[0, nodes]], axis=1)
        features = _features(space, own, nodes)
        errors = (np.abs(truth[:, nodes] - own[:, nodes].astype(np.float64)) - _rounding(features)).clip(0)
        known = np.broadcast_to((steps[:, None] & inside)[:, :, None], errors.shape)
        yield errors * known, features * known[..., None], known


def _features(space: Any, run: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
    """The four terms of the scale, along a new last axis. `run` is `(steps, nodes, components)`."""
    own = run[:, nodes]
    features = np.zeros((4, *own.shape))
    features[0], features[2] = 1, np.abs(own)
    features[1] = np.sqrt(np.einsum("snc,snc->sc", run, run, dtype=np.float64) / run.shape[1])[:, None]
    for others in _nearby(space)[:, nodes] if space else ():
        features[3] += np.abs(run[:, others] - own)
    return np.moveaxis(features, 0, -1)


def _scale(features: np.ndarray, mix: np.ndarray) -> np.ndarray:
    return np.einsum("...ck,kc->...c", features, mix)


def _rounding(features: np.ndarray) -> np.ndarray:
    return _ROUNDING * (features[..., 1] + features[..., 2])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)


def _anchors(held_out: Any, rng: np.random.Generator) -> np.ndarray:
    """Nodes drawn from all the meshes."""
    nodes = np.concatenate([_nodes(space_on(held_out.space, mesh)) for mesh in held_out.meshes])
    return nodes[rng.permutation(len(nodes))[: min(_MOST_ANCHORS, 2 * len(nodes) // len(held_out))]]


def _components(space: Any, dim: int) -> int:
    return dim if space is None else getattr(space, "components", 1)  # a NodeSet has none


def _nodes(space: Any) -> np.ndarray:
    return space.nodes[:: _components(space, 0)]


def _nearby(space: Any) -> np.ndarray:
    """A row of the nodes' nearest others, one of their second nearest, and so on: two for each axis."""
    if space not in _NEARBY:
        nodes = _nodes(space)
        ranks = np.arange(2, 2 * nodes.shape[1] + 2).clip(max=len(nodes))
        _NEARBY[space] = _tree(nodes).query(nodes, k=ranks.tolist())[1].T.copy()
    return _NEARBY[space]


def _tree(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # slow to import, and of no use in plain prediction

    return KDTree(points)
