"""Tune a local map by its left-out error on a few sites.

The reach is found by walking along one or two settings at a time. The curves are found by Gauss-Newton steps in
which the weights follow, which is variable projection.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from keras_minn.numerics.curve import Curve
from keras_minn.numerics.ridge import Ridge
from keras_minn.search.local_map import Fitted, Layout, Reach, Tuning, by_site, feature_table, field_features, fit_sites
from keras_minn.search.reduction import reduction_of
from keras_minn.search.training_set import TrainingSet

COUNTS = (1, 4, 8, 16, 32, 64, 96, 128, 192, 256)
_USUAL_FAR = 0.1
_FIRST_REACHES = (
    Reach(count=32, decay=3.0, far=0.0, penalty=100.0),  # for a local law
    Reach(count=16, decay=3.0, far=_USUAL_FAR, penalty=0.1),  # for one that reaches across the domain
)
_PROBED_SITES = 48
_CHOICES: dict[str, tuple[Any, ...]] = {
    "penalty": tuple(10.0**power for power in range(-6, 9)),
    "count": COUNTS,
    "far": (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0),
    "decay": (0.0, 1.5, 3.0, 4.5, 6.0, 7.5, 9.0),
}
# More sites need a steeper decay, if the weights are to fall as quickly with distance.
_WALKS = (["penalty"], ["count", "decay"], ["count"], ["far"], ["decay"], ["decay", "penalty"])
_MOST_SAMPLES = 1000  # more would change the choice little
_KNOT_SAMPLES = 100  # whose values place the knots
_COST_POWER = 0.03  # twice the weights must give 2% less error
_LEAST_GAIN = 0.995  # of the error, for another reach to be taken
_LEAST_CURVE_GAIN = 0.97  # the same for a step of the curves, which cost time in every prediction
_MOST_CURVE_STEPS = 5
_FLATTEST = 0.05  # slope of the outputs' curve, whose inverse magnifies errors


class Probe:
    """Some sites whose outputs vary, on which settings are judged."""

    def __init__(self, samples: TrainingSet, layout: Layout) -> None:
        self._samples = samples
        self._layout = layout
        self.count = min(len(samples), _MOST_SAMPLES)
        varying = np.flatnonzero(samples.free.ravel()[layout.outputs].any(axis=1))
        self._sites = np.random.default_rng(0).permutation(varying)[:_PROBED_SITES]
        outputs = layout.outputs[self._sites]
        self._y = by_site(samples.y[: self.count], outputs)
        masses = np.tile(samples.norm(0).mass.diagonal(), samples.steps)[outputs]
        self._importance = np.sqrt(masses)[:, None] / samples.norms[: self.count, None]
        self._table_key: tuple[object, ...] = ()
        self._table = np.zeros((0, 0), np.float32)

    def first_guess(self, most: int) -> Tuning:
        """The best of some usual reaches, of at `most` so many sites, with straight curves."""
        samples = self._samples
        inputs = [Curve.identity(samples.x[:_KNOT_SAMPLES, field.columns]) for field in self._layout.fields]
        output = Curve.identity(self._y)
        reaches = [replace(reach, count=min(reach.count, most)) for reach in _FIRST_REACHES]
        return min((Tuning(reach, inputs, output) for reach in reaches), key=self.error)

    def error(self, tuning: Tuning) -> float:
        targets = tuning.output(self._y)
        left_out = tuning.output.inverse()(targets - self._fit(tuning, targets).residuals)
        return self._size(self._y - left_out)

    def error_of_mean(self) -> float:
        return self._size(self._y - self._y.mean(axis=1, keepdims=True))

    def error_of_linear_map(self) -> float:
        """The left-out error of a ridge regression on the POD coefficients of all inputs."""
        ridge = Ridge(reduction_of(self._samples).z[: self.count], np.hstack(list(self._y)))
        residuals = ridge.left_out(ridge.best_penalty(self._samples.norms[: self.count]))
        return self._size(np.array(np.hsplit(residuals, len(self._sites))))

    def tuned(self, most: int, is_late: Callable[[], bool]) -> Tuning:
        """The best settings that are found in time, with at `most` so many sites of each field."""
        tuning = self._with_best_reach(self.first_guess(most), most, is_late)
        bent = self._with_best_curves(tuning, is_late)
        if bent is tuning:
            return tuning
        # Less is left unexplained now, so weights that were lost in it can be told.
        return self._with_best_curves(self._with_best_reach(bent, most, is_late), is_late)

    def _size(self, residuals: np.ndarray) -> float:
        """The mean relative error of the samples, up to a constant factor."""
        return float(np.sqrt(np.sum((self._importance * residuals) ** 2, axis=(0, 2))).mean())

    def _features(self, tuning: Tuning) -> np.ndarray:
        far = bool(tuning.reach.far)
        if self._table_key != (far, *tuning.inputs):
            self._table_key = (far, *tuning.inputs)
            self._table = feature_table(self._samples, self._layout, tuning.inputs, far, self.count)
        return self._table

    def _fit(self, tuning: Tuning, targets: np.ndarray) -> Fitted:
        return fit_sites(self._layout, self._features(tuning), self._sites, targets, tuning.reach)

    def _with_best_reach(self, tuning: Tuning, most: int, is_late: Callable[[], bool]) -> Tuning:
        scores: dict[Reach, float] = {}

        def score(reach: Reach) -> float:
            if reach not in scores:
                if reach.count > most or (scores and is_late()):
                    return np.inf
                cost = self._layout.width(reach.count, bool(reach.far)) ** _COST_POWER
                scores[reach] = cost * self.error(replace(tuning, reach=reach))
            return scores[reach]

        best = tuning.reach
        before = None
        while best != before:
            before = best
            for names in _WALKS:
                best = _walked(best, names, score)
            # A walk seldom gets to or from no far field, since the weakest changes nothing but the cost.
            best = min(best, replace(best, far=0.0 if best.far else _USUAL_FAR), key=score)
        return replace(tuning, reach=best)

    def _with_best_curves(self, tuning: Tuning, is_late: Callable[[], bool]) -> Tuning:
        error = self.error(tuning)
        for _ in range(_MOST_CURVE_STEPS):
            if is_late():
                break
            amounts = self._curve_step(tuning)
            steps = [_bent(tuning, share * amounts) for share in (1.0, 0.5)]
            errors = {step: self.error(step) for step in steps if step.output.slopes.min() > _FLATTEST}
            if min(errors.values(), default=np.inf) >= _LEAST_CURVE_GAIN * error:
                break
            tuning = min(errors, key=errors.__getitem__)
            error = errors[tuning]
        return tuning

    def _curve_step(self, tuning: Tuning) -> np.ndarray:
        """How much of each variation of the curves would cancel most of the left-out residuals."""
        targets = tuning.output(self._y)
        fitted = self._fit(tuning, targets)
        # The outputs' curve is varied at the predictions. At the truth, it would gain by flattening the noise.
        inside = _product(self._features(tuning), fitted) + fitted.offsets[:, None]
        predictions = tuning.output.inverse()(inside)
        effects = [*self._input_effects(tuning, fitted), *(-each(predictions) for each in tuning.output.variations())]
        if not effects:
            return np.zeros(0)
        unexplained = self._fit(tuning, np.concatenate(effects, axis=2)).residuals
        importance = self._importance / tuning.output.slope_at(predictions)
        columns = [(importance * each).ravel() for each in np.split(unexplained, len(effects), axis=2)]
        return np.linalg.lstsq(np.column_stack(columns), (importance * fitted.residuals).ravel())[0]

    def _input_effects(self, tuning: Tuning, fitted: Fitted) -> list[np.ndarray]:
        """What each variation of each input's curve adds to the predictions, while the weights stay."""
        far = bool(tuning.reach.far)
        effects = []
        first = 0
        for field, curve in zip(self._layout.fields, tuning.inputs, strict=True):
            table = np.zeros_like(self._features(tuning))
            end = first + len(field.surroundings.nodes(far))
            for variation in curve.variations():
                table[first:end] = field_features(field, variation(self._samples.x[: self.count, field.columns]), far)
                effects.append(_product(table, fitted))
            first = end
        return effects


def _product(table: np.ndarray, fitted: Fitted) -> np.ndarray:
    """The weights times the features in a table, as `(sites, samples, outputs)`."""
    return np.array([table[own].T @ weights for own, weights in zip(fitted.features, fitted.weights, strict=True)])


def _bent(tuning: Tuning, amounts: np.ndarray) -> Tuning:
    curves = [*tuning.inputs, tuning.output]
    ends = np.cumsum([len(curve.variations()) for curve in curves])
    *inputs, output = (curve.varied(own) for curve, own in zip(curves, np.split(amounts, ends[:-1]), strict=True))
    return Tuning(tuning.reach, inputs, output)


def _walked(start: Reach, names: Sequence[str], score: Callable[[Reach], float]) -> Reach:
    """Move these settings together, upwards or else downwards, for as long as the score falls."""
    for step in (1, -1):
        best = start
        while (other := _moved(best, names, step)) and score(other) < _LEAST_GAIN * score(best):
            best = other
        if best != start:
            return best
    return start


def _moved(reach: Reach, names: Sequence[str], step: int) -> Reach | None:
    """The reach with the next choice for each of these settings, or None if one has no more."""
    for name in names:
        choices = _CHOICES[name]
        place = choices.index(getattr(reach, name)) + step
        if not 0 <= place < len(choices):
            return None
        reach = replace(reach, **{name: choices[place]})
    return reach
