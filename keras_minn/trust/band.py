"""A band at each node: the truth lies within `prediction +- band` with a chosen probability.

    band = quantile * pattern * scale + rounding

The scale follows the prediction: its size, its value at the node, and how much it changes to the nearby nodes. The
pattern is the held-out samples' mean error at that place and time, over their scale. The quantile is that of their
errors over `pattern * scale`, each sample with the pattern of the others. It is taken at `coverage * (n + 1) / n`,
which pays for having only `n` samples (conformal risk control: Angelopoulos et al., arXiv 2208.02814).

Where the inputs are known, the scale is multiplied by their doubt, and has a quantile of its own. That pays for
only a part of the worst case, as after 9 samples the whole would make the band as wide as the largest error anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from fem.output import Output
from fem.times import slack

from ..native.team import usable_cores
from .bound import conformal_rank

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_CONSTANT, _SIZE, _VALUE, _CHANGE = range(4)  # the terms of the scale
# The weights of those terms. The held-out samples choose a row, or fit their own.
_MIXES = np.array([(1, 0, 0, 0), (0.25, 1, 0, 0), (0.25, 0, 1, 0), (0.1, 0, 0, 1), (0.1, 1, 1, 1), (0.01, 0, 1, 1)])
_TRUSTS = (1.0, 0.5, 0.05)  # of a place's own mean error, against the mean of all places; likewise chosen
_PRIOR = 0.1  # so many samples' worth of the latter is always added, for the places that few samples have
_JUDGED_AT = 0.9  # the coverage at which those choices are compared
_POOLED = 200_000  # values that make the choices and give the quantiles
_FEWEST_PLACES = 32  # that those values come from
_MOST_FITTED = 20_000  # values that a component's own mix is fitted to
_FITTING_STEPS = 40
ROUNDING = 4 * float(np.finfo(np.float32).eps)
_ROUNDING_OF_OFFSET = ROUNDING / 8  # it is added once, and more would hide what varies
_UNSEEN_SAMPLE = 0.25  # the share of the worst case, a new sample that misses at every node, that is paid for
_QUANTILES = 2000
_LEAST_CONVERGED = 0.01  # the share of the samples that is taken not to have diverged, even if all have
_MOST_ANCHORS = 5000
_FEWEST_FOR_THREADS = 50_000  # nodes
_NEARBY: WeakKeyDictionary[Any, np.ndarray] = WeakKeyDictionary()


class _Observed(NamedTuple):
    """What a held-out sample shows at some places. Several are stacked along a new first axis."""

    errors: np.ndarray  # beyond rounding, (steps, places, components)
    terms: np.ndarray  # of the scale, times the doubt, along one more axis
    known: np.ndarray  # which of the errors count. The others, and their terms, are zero.


class _Choice(NamedTuple):
    mix: np.ndarray
    trust: float
    quantiles: np.ndarray
    local_quantiles: np.ndarray


@dataclass(frozen=True, eq=False)
class Band:
    """The band of one output. Plain numbers are the components of a single place."""

    count: np.ndarray  # of the held-out samples
    mix: np.ndarray  # (4, components)
    pattern: np.ndarray  # (steps, places, components)
    quantiles: np.ndarray  # evenly spaced, the last being the largest score
    times: np.ndarray  # of the steps; none if steady
    anchors: np.ndarray  # where the places lie, if each sample is meshed anew; else none, and they are the nodes
    local_quantiles: np.ndarray  # like `quantiles`, for a scale that is multiplied by the doubt
    unseen: float  # the share of the worst case that those pay for
    rounding: float  # of the prediction's size and value

    @classmethod
    def of(
        cls,
        held_out: Output,
        predictions: np.ndarray,
        same_cells: bool = True,
        doubts: np.ndarray | None = None,
        expected: np.ndarray | None = None,
    ) -> Self:
        """Calibrate a band on the `predictions` of samples that took no part in training.

        Each sample may have its doubt. With the size of the error that is `expected` of each, all count alike in the
        choices, and a small sample's band fits as well as a large one's.
        """
        remeshed = held_out.meshes is not None and held_out.space is not None and not same_cells
        # On a new mesh a sample may well miss everywhere, so there the whole worst case is paid for.
        unseen = _UNSEEN_SAMPLE if doubts is not None and not remeshed else 1
        if doubts is None:
            doubts = np.ones(len(held_out))
        if expected is None:
            expected = np.ones(len(held_out))
        rng = np.random.default_rng(0)
        components = _components(held_out)
        anchors = _anchors(held_out, rng) if remeshed else np.zeros((0, 0))
        places = np.arange(len(anchors) or held_out.dim // components)

        # A few places make the choices, so that all samples fit in memory together.
        values_a_place = len(held_out) * held_out.steps * components
        few = rng.permutation(places)[: max(_FEWEST_PLACES, _POOLED // values_a_place)]
        samples = _observe(held_out, predictions, anchors, few, doubts)
        choice = _choose(_Observed(*map(np.stack, zip(*samples, strict=True))), doubts, expected)

        sums, counts = np.zeros((2, held_out.steps, len(places), components))
        for sample in _observe(held_out, predictions, anchors, slice(None), doubts):
            sums += _ratio(sample.errors, _scale(sample.terms, choice.mix))
            counts += sample.known
        pattern = _pattern(sums, counts, sums > 0, choice.trust)

        quantiles = _with_diverged(choice.quantiles, predictions)
        local = _with_diverged(choice.local_quantiles, predictions)
        rounding = _rounding_of(held_out)
        times = np.zeros(0) if held_out.times is None else np.nanmax(np.atleast_2d(held_out.times), axis=0)
        return cls(
            np.array(len(held_out)),
            choice.mix,
            pattern.astype(np.float32),
            quantiles,
            times,
            anchors,
            local,
            unseen,
            rounding,
        )

    def around(
        self,
        space: Any,
        predictions: np.ndarray,
        coverage: float,
        times: np.ndarray | None,
        doubts: np.ndarray | None = None,
    ) -> np.ndarray:
        """The band round predictions in `space`, of shape `(..., dim)`, or `(..., steps, dim)` at `times`.

        It is NaN after the held-out runs end. Each prediction may have its doubt; if that is infinite, so is the band.
        """
        pattern = self.pattern if times is None or not len(self.times) else self._at(times)
        if len(self.anchors):
            _, nearest = _tree(self.anchors).query(_nodes(space))
            pattern = pattern[:, nearest]
        # The quantile may be infinite, but a place that was never wrong has no band.
        if doubts is None:
            quantile = self._quantile(self.quantiles, coverage, 1)
        else:
            quantile = self._quantile(self.local_quantiles, coverage, self.unseen)
        factors = np.where(pattern == 0, 0, quantile) * pattern
        runs = predictions.reshape(-1, *pattern.shape)
        bands = np.full(runs.shape, np.inf, np.result_type(runs, np.float32))
        for band, run, doubt in zip(bands, runs, np.ones(len(runs)) if doubts is None else doubts, strict=True):
            if doubt < np.inf:
                terms = _terms(space, run, slice(None))
                band[:] = doubt * factors * _scale(terms, self.mix) + self.rounding * _magnitude(terms)
        return bands.reshape(predictions.shape)

    def _quantile(self, quantiles: np.ndarray, coverage: float, unseen: float) -> float:
        count = int(self.count)
        conformal_rank(count, coverage)  # it raises if the samples are too few
        share = coverage * (count + unseen) / count
        rank = math.ceil(share * len(quantiles) - 1e-6)  # or rounding might raise a whole rank by one
        return quantiles[np.clip(rank, 1, len(quantiles)) - 1]

    def _at(self, times: np.ndarray) -> np.ndarray:
        """The pattern at other times, by interpolation."""
        position = np.interp(times, self.times, np.arange(len(self.times)))
        before = self.pattern[np.floor(position).astype(int)]
        after = self.pattern[np.ceil(position).astype(int)]
        share = (position % 1)[:, None, None]
        pattern = (1 - share) * before + share * after
        pattern[times > self.times[-1] + slack(self.times)] = np.nan
        return pattern


def _choose(samples: _Observed, doubts: np.ndarray, expected: np.ndarray) -> _Choice:
    """The mix and the trust with the least pinball loss, and their quantiles."""
    errors, terms, known = samples
    # Each term is measured against its mean.
    means = terms.sum(axis=(0, 1, 2)).T / max(1, known[..., 0].sum())
    mixes = list(_ratio(_MIXES[:, :, None], means))
    # Places that are never wrong, such as a fixed boundary, would be covered at the expense of the others.
    wrong = errors.max(axis=0) > 0
    pooled = known & wrong
    if not pooled.any():
        return _Choice(mixes[0], _TRUSTS[0], np.zeros(1), np.zeros(1))

    trusts: tuple[float, ...] = _TRUSTS[:1]
    _, steps, places, _ = errors.shape
    if steps * places > 1:  # a lone value has no others to trust, and too few errors for a fit
        trusts = _TRUSTS
        mixes.append(_fitted(samples, pooled, np.mean(mixes, axis=0)))

    owners = np.nonzero(pooled)[0]
    components = np.tensordot(1 / expected, errors.sum(axis=(1, 2)), 1)  # they all weigh the same
    units = np.broadcast_to(components, errors.shape)[pooled] * expected[owners]
    missed = errors[pooled] / units
    least_loss = np.inf
    best = mixes[0], _TRUSTS[0], np.zeros(0)
    for mix in mixes:
        scale = _scale(terms, mix)
        ratios = _ratio(errors, scale)
        for trust in trusts:
            # Each sample is judged with the pattern of the others.
            pattern = _pattern(ratios.sum(axis=0) - ratios, known.sum(axis=0) - known, wrong, trust)
            widths = (scale * pattern)[pooled] / units
            if (loss := _pinball_loss(missed, widths)) < least_loss:
                least_loss = loss
                best = mix, trust, widths
    mix, trust, widths = best
    without_doubt = _score_quantiles(missed, widths / doubts[owners], owners)
    return _Choice(mix, trust, without_doubt, _score_quantiles(missed, widths, owners))


def _pinball_loss(errors: np.ndarray, widths: np.ndarray) -> float:
    """The loss of a band of these relative `widths`, once it is wide enough to cover `_JUDGED_AT` of the errors."""
    gaps = errors - np.quantile(_ratio(errors, widths), _JUDGED_AT) * widths
    return np.maximum(_JUDGED_AT * gaps, (_JUDGED_AT - 1) * gaps).sum()


def _score_quantiles(errors: np.ndarray, widths: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The quantiles of the errors over their widths. `samples` tells which sample each belongs to."""
    can_be_covered = (widths > 0) | (errors == 0)
    scores = np.where(can_be_covered, _ratio(errors, widths), np.inf)
    by_count = _quantiles(scores, np.ones(len(scores)))
    # Counted by width too, or a quiet background would hide that the few places which matter are missed.
    by_width = _quantiles(scores, _ratio(widths, np.bincount(samples, widths)[samples]))
    return np.maximum(by_count, by_width)


def _with_diverged(quantiles: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """The quantiles, and infinite ones for the share of the predictions that are not finite."""
    diverged = np.mean([not np.isfinite(prediction).all() for prediction in predictions])
    count = round(len(quantiles) * diverged / max(1 - diverged, _LEAST_CONVERGED))
    return np.concatenate([quantiles, np.full(count, np.inf)])


def _fitted(samples: _Observed, pooled: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The mix whose scale is likeliest as the mean of exponential errors. Each step keeps its weights positive."""
    mix = start.copy()
    rng = np.random.default_rng(0)
    for component in range(mix.shape[1]):
        own = pooled[..., component].T
        some = rng.permutation(own.sum())[:_MOST_FITTED]
        errors = samples.errors[..., component].T[own][some]
        terms = samples.terms[..., component, :].swapaxes(0, 2)[own][some]
        if not errors.any():
            continue
        for _ in range(_FITTING_STEPS):
            inverse = 1 / (terms @ mix[:, component] + ROUNDING * errors.mean())
            mix[:, component] *= np.sqrt(_ratio((errors * inverse**2) @ terms, inverse @ terms))
    return mix


def _pattern(sums: np.ndarray, counts: np.ndarray, wrong: np.ndarray, trust: float) -> np.ndarray:
    """Each place's mean, drawn towards that of all places. It is zero at a place that was seen and never `wrong`."""
    steps_and_places = -3, -2
    total = sums.sum(axis=steps_and_places, keepdims=True)
    overall = _ratio(total, (counts * wrong).sum(axis=steps_and_places, keepdims=True))
    own = (sums + _PRIOR * overall) / (counts + _PRIOR)
    return np.where(wrong | (counts == 0), trust * own + (1 - trust) * overall, 0)


def _quantiles(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of weighted scores, the last being the largest."""
    order = np.argsort(scores)
    count = min(len(scores), _QUANTILES)
    shares = np.arange(1, count + 1) / count - 1e-9  # or rounding might pass over a score that is met exactly
    below = np.cumsum(weights[order])
    return scores[order[np.searchsorted(below, below[-1] * shares)]]


def _observe(
    held_out: Output, predictions: np.ndarray, anchors: np.ndarray, places: np.ndarray | slice, doubts: np.ndarray
) -> Iterator[_Observed]:
    """Each sample in turn, at these `places`, which count the `anchors` if there are any and else the nodes."""
    shape = held_out.steps, -1, _components(held_out)
    for k, reached in enumerate(held_out.known):
        space = held_out.space_of(k)
        truth = held_out.values[k].reshape(shape)
        predicted = predictions[k].reshape(shape)
        nodes: np.ndarray | slice
        if len(anchors):
            nodes, counts = _nodes_at(space, anchors[places])
        else:
            nodes = places
            counts = np.ones(truth.shape[1], bool)[places]
        if not np.isfinite(predicted).all():
            predicted = np.zeros(predicted.shape)
            counts[:] = False

        terms = _terms(space, predicted, nodes)
        differences = np.abs(truth[:, nodes] - predicted[:, nodes].astype(np.float64))
        errors = (differences - _rounding_of(held_out) * _magnitude(terms)).clip(0)
        known = np.broadcast_to(reached[:, None, None] & counts[:, None], errors.shape)
        terms *= (doubts[k] * known)[..., None]
        yield _Observed(errors * known, terms, known)


def _nodes_at(space: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node nearest to each point, and whether the point is as near to it as its nearest neighbour is."""
    nodes = _nodes(space)
    distances, nearest = _tree(nodes).query(points)
    spacing = np.linalg.norm(nodes[nearest] - nodes[_nearby(space)[0, nearest]], axis=1)
    return nearest, distances <= spacing


def _terms(space: Any, run: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
    """The four terms of the scale at these nodes, along a new last axis. `run` is `(steps, nodes, components)`."""
    own = run[:, nodes]
    squares = np.einsum("snc,snc->sc", run, run, dtype=np.float64)
    terms = np.zeros((4, *own.shape))
    terms[_CONSTANT] = 1
    terms[_SIZE] = np.sqrt(squares / run.shape[1])[:, None]
    terms[_VALUE] = np.abs(own)
    if space:
        for others in _nearby(space)[:, nodes]:
            terms[_CHANGE] += np.abs(run.take(others, axis=1) - own)
    return np.moveaxis(terms, 0, -1)


def _scale(terms: np.ndarray, mix: np.ndarray) -> np.ndarray:
    return np.einsum("...ck,kc->...c", terms, mix)


def _rounding_of(output: Output) -> float:
    return ROUNDING if output.offset is None else _ROUNDING_OF_OFFSET


def _magnitude(terms: np.ndarray) -> np.ndarray:
    return terms[..., _SIZE] + terms[..., _VALUE]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient, which is zero where `below` is."""
    return above / np.where(below > 0, below, np.inf)


def _anchors(held_out: Output, rng: np.random.Generator) -> np.ndarray:
    """Nodes drawn from all the meshes, about twice as many as one of them has."""
    nodes = np.concatenate([_nodes(held_out.space_of(k)) for k in range(len(held_out))])
    count = min(_MOST_ANCHORS, 2 * len(nodes) // len(held_out))
    return nodes[rng.permutation(len(nodes))[:count]]


def _components(output: Output) -> int:
    return output.dim if output.space is None else _components_of(output.space)


def _components_of(space: Any) -> int:
    return getattr(space, "components", 1)  # a NodeSet has none


def _nodes(space: Any) -> np.ndarray:
    return space.nodes[:: _components_of(space)]


def _nearby(space: Any) -> np.ndarray:
    """A row of the nodes' nearest others, one of their second nearest, and so on: two for each axis."""
    if space not in _NEARBY:
        nodes = _nodes(space)
        ranks = np.arange(2, 2 * nodes.shape[1] + 2).clip(max=len(nodes))
        workers = usable_cores() if len(nodes) > _FEWEST_FOR_THREADS else 1
        _, others = _tree(nodes).query(nodes, k=ranks.tolist(), workers=workers)
        _NEARBY[space] = others.T.copy()
    return _NEARBY[space]


def _tree(points: np.ndarray) -> KDTree:
    from scipy.spatial import KDTree  # slow to import, and of no use in plain prediction

    return KDTree(points)
