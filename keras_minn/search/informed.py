"""The mesh-informed map as a candidate: one `MeshInformed` layer, whose weights have a closed form.

`local_map` explains the model. Like the other regressions it trains on all samples, and is judged by each sample's
prediction from all the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from keras_minn.networks import graph as ops
from keras_minn.networks.graph import Operation
from keras_minn.networks.members import Member, Ready
from keras_minn.numerics.curve import Curve
from keras_minn.search.candidate import Base, ClosedForm, Design, Limits, Phase, State, Unsuitable
from keras_minn.search.local_map import Field, Layout, Tuning, by_site, feature_table, fit_sites
from keras_minn.search.local_tuning import COUNTS, Probe
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.reduction import reduction_of
from keras_minn.search.training_set import TrainingSet

_FEWEST_COUNT = 8  # sites; if there is no time for so many, it is not tried
_MOST_WIDTH = 800  # inputs of a site
_MOST_WEIGHTS = 10_000_000  # Keras and the exports take some seconds and a gigabyte for so many
_SAMPLES_A_MODE = 4  # with so many for each mode of the input fields, the POD models see all that there is
_CLEARLY_BETTER = 0.9  # of another model's error
_NEARLY_LINEAR = 0.2  # of the mean output's error
_TUNING_GAIN = 3.0  # the first guess's error over the tuned one's, where the law is nearly linear
# Nominal, so that a seed gives one design: multiply-adds a second, and the seconds of a site's calls.
_SPEED, _SITE_SECONDS = 2e10, 1e-4
_FIT_SHARE = 0.6  # of the trial, which the fit of all sites may take; the rest is for tuning
_RATE_MARGIN = 1.1  # a design must be this much quicker than asked, as the measurement varies
_SITES_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class _FirstLook:
    """An untuned map, and on a few sites its `error`, that of the mean output and that of the linear map."""

    guess: Tuning
    error: float
    of_mean: float
    of_linear_map: float

    @property
    def is_nearly_linear(self) -> bool:
        return self.error < _NEARLY_LINEAR * self.of_mean

    @property
    def is_ahead(self) -> bool:
        return self.error < _CLEARLY_BETTER * min(self.of_mean, self.of_linear_map)

    @property
    def is_promising(self) -> bool:
        """Whether it is ahead, or explains so much that tuning may get it there."""
        return self.is_ahead or (self.is_nearly_linear and self.error < _TUNING_GAIN * self.of_linear_map)


def is_between_fields(samples: TrainingSet) -> bool:
    """Whether a field is among the inputs, and all outputs are fields, on meshes that do not change."""
    takes_a_field = any(variable.is_field for variable in samples.source.inputs)
    return samples.comparable and takes_a_field and all(variable.is_field for variable in samples.columns.variables)


def can_learn_each_node(samples: TrainingSet) -> bool:
    """Whether weights of each node's own explain most of the outputs, so that the samples show each node's law."""
    if not is_between_fields(samples):
        return False
    try:
        _check_samples(samples, _layout_of(samples))
    except Unsuitable:
        return False
    look = _first_look(samples)
    return look.is_nearly_linear and look.is_ahead


class Informed(ClosedForm):
    """A map between fields on fixed meshes. The design's `most` limits how many sites of each field an output sees."""

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        layout = _layout_of(samples)
        _check_samples(samples, layout)
        counts = [count for count in COUNTS if _is_affordable(samples, layout, count, limits.trial)]
        if _FEWEST_COUNT not in counts:
            raise Unsuitable("there are too many outputs for the time")
        look = _first_look(samples)
        if not look.is_promising:
            raise Unsuitable("on some nodes, it did no better than the linear map")
        while limits.rate and counts[-1] > _FEWEST_COUNT:
            if _rate(samples, look.guess, counts[-1], machine) >= _RATE_MARGIN * limits.rate:
                break
            counts.pop()
        return {"most": counts[-1]}

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        samples = self.samples
        layout = _layout_of(samples)
        if self.design.get("tuned"):
            tuning = Tuning.from_plain(self.design["tuned"])
        else:
            tuned_by = until - _fit_seconds(samples, layout, self.design["most"])
            tuning = Probe(samples, layout).tuned(self.design["most"], lambda: clock() > tuned_by)
        best = _fit(samples, layout, tuning, clock)
        errors = samples.errors(best["left_out"], 0)
        self._offer(best["left_out"][samples.validation], best, errors.mean())
        self.state = replace(self.state, errors=errors, finished=True)

    @classmethod
    def left_out(cls, state: State, samples: TrainingSet) -> np.ndarray:
        return state.best["left_out"]

    def describe(self, base: Member | None = None) -> Member:
        return _member(self.samples, self.state.best)


def _layout_of(samples: TrainingSet) -> Layout:
    return samples.remembered(Layout, lambda: Layout(samples))


def _check_samples(samples: TrainingSet, layout: Layout) -> None:
    if not samples.known.all():
        raise Unsuitable("the runs end at different times")
    if not samples.free.any():
        raise Unsuitable("the outputs never vary")
    if not layout.fields:
        raise Unsuitable("no steady input field lies in the outputs' coordinates")
    if _SAMPLES_A_MODE * layout.near_modes <= len(samples):
        raise Unsuitable("the input fields have few modes, which the POD models see in full")
    if not _is_affordable(samples, layout, _FEWEST_COUNT, np.inf):
        raise Unsuitable("there are too many outputs for each to have weights of its own")


def _first_look(samples: TrainingSet) -> _FirstLook:
    def look() -> _FirstLook:
        probe = Probe(samples, _layout_of(samples))
        guess = probe.first_guess(COUNTS[-1])
        return _FirstLook(guess, probe.error(guess), probe.error_of_mean(), probe.error_of_linear_map())

    return samples.remembered(_FirstLook, look)


def _fit_seconds(samples: TrainingSet, layout: Layout, count: int) -> float:
    """A site takes about two products of its samples by its inputs by the lesser of them, and three for each output."""
    width = layout.width(count, far=True)
    products = len(samples) * width * (2 * min(len(samples), width) + 3 * layout.outputs.shape[1])
    return len(layout.sites) * (_SITE_SECONDS + products / _SPEED)


def _is_affordable(samples: TrainingSet, layout: Layout, count: int, seconds: float) -> bool:
    width = layout.width(count, far=True)
    if count > _FEWEST_COUNT and width > _MOST_WIDTH:
        return False
    return width * layout.outputs.size <= _MOST_WEIGHTS and _fit_seconds(samples, layout, count) <= _FIT_SHARE * seconds


def _rate(samples: TrainingSet, guess: Tuning, count: int, machine: Machine) -> float:
    """The predictions a second of the slowest map that sees so many sites: one with the far field and all curves."""
    layout = _layout_of(samples)
    *inputs, output = (Curve(curve.knots, 2 * curve.values) for curve in (*guess.inputs, guess.output))
    slowest = Tuning(replace(guess.reach, count=count, far=1.0), inputs, output)
    features = layout.seen_from(np.arange(len(layout.sites)), slowest.reach)[0]
    weights = np.ones((*features.shape, layout.outputs.shape[1]), np.float32)
    best = {"tuned": slowest.to_plain(), "features": features, "weights": weights, "offset": samples.y[0]}
    return machine.measure_rate(samples.model(_member(samples, best)), samples.source)


def _fit(samples: TrainingSet, layout: Layout, tuning: Tuning, clock: Clock) -> dict[str, Any]:
    """Fit every site, and return the arrays of a state's `best`."""
    table = feature_table(samples, layout, tuning.inputs, bool(tuning.reach.far), len(samples))
    left_out = np.empty_like(samples.y)
    offset = np.empty(samples.y.shape[1], np.float32)
    features = []
    weights = []
    for start in range(0, len(layout.sites), _SITES_AT_ONCE):
        sites = np.arange(start, min(start + _SITES_AT_ONCE, len(layout.sites)))
        outputs = layout.outputs[sites]
        targets = tuning.output(by_site(samples.y, outputs))
        fitted = fit_sites(layout, table, sites, targets, tuning.reach)
        left_out[:, outputs] = tuning.output.inverse()(targets - fitted.residuals).transpose(1, 0, 2)
        offset[outputs] = fitted.offsets
        features.append(fitted.features.astype(np.int32))
        weights.append(fitted.weights.astype(np.float32))
        clock()
    arrays = {"features": np.vstack(features), "weights": np.vstack(weights), "offset": offset, "left_out": left_out}
    return {"tuned": tuning.to_plain(), **arrays}


def _member(samples: TrainingSet, best: Mapping[str, Any]) -> Member:
    layout = _layout_of(samples)
    tuning = Tuning.from_plain(best["tuned"])
    far = bool(tuning.reach.far)
    features = []
    for field, curve in zip(layout.fields, tuning.inputs, strict=True):
        features += _features(samples.x_graph, field, curve, far)

    # The columns of `y` in their order, each with the weights of its site.
    site, output = np.divmod(np.argsort(layout.outputs.ravel()), layout.outputs.shape[1])
    weights = best["weights"][site, :, output]
    near = weights.shape[1] - len(layout.remote)
    nodes = layout.nodes(far)
    compressed = weights[:, :near].ravel(), best["features"][site, :near].ravel(), near * np.arange(len(site) + 1)
    matrix = sparse.csc_array(compressed, (len(nodes), len(site))).sorted_indices()
    y: Operation = ops.MeshInformed((ops.joined(*features),), matrix, best["offset"], nodes, layout.sites[site])
    if len(layout.remote):
        remote = ops.Affine((reduction_of(samples).describe(layout.remote),), weights[:, near:].T.copy())
        y = ops.Sum((y, remote), np.ones(2))
    return Ready(_through(tuning.output.inverse(), y))


def _features(x: Operation, field: Field, curve: Curve, far: bool) -> list[Operation]:
    """The operations that give a field's features."""
    columns = np.arange(x.width)[field.columns]
    values = _through(curve, x if len(columns) == x.width else ops.columns(x, columns))
    pooling = field.surroundings.pooling
    return [values, ops.Affine((values,), pooling)] if far and pooling.nnz else [values]


def _through(curve: Curve, source: Operation) -> Operation:
    return source if curve.is_identity else ops.PiecewiseLinear((source,), curve.knots, curve.values)
