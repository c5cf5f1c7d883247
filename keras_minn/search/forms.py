"""Choose the form in which each output is learnt, by the left-out error of a quick regression on a sketch of it.

A logarithm suits an output that is a product of powers of the inputs. Size and pattern suit a field whose size
changes far more than its shape.
"""

import math
from dataclasses import replace

import numpy as np

from fem.output import has_one_sign, large_offset, reference_sizes
from fem.samples import Sample, Samples, Variable
from fem.space import node_shares
from keras_minn.networks.table import Table
from keras_minn.networks.transform import Form
from keras_minn.search.logarithms import PROBED, best_probe
from keras_minn.search.plan import Plan
from keras_minn.search.race import EXACT
from keras_minn.search.statistics import extremes_of_all
from keras_minn.search.table import table_of, tabled
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.transforms import Transformed

_SKETCHED = 1000  # values of a sample, drawn at random: they give its relative error to a few percent
_GAIN = 0.9  # of the plain error; a smaller gain may be chance
# A network may do far better than the probe. It learns a local law of the plain values, which a form would hide.
_GAIN_IF_A_NETWORK_MAY_WIN = 0.5
_POOR = 0.1  # a probe's error, above which a network may win
_USELESS = 1.0  # a probe's error: that of answering zero
_DECADES = 50.0  # the largest size over the least. Where no regression can judge, sizes beyond it are learnt apart.
_AT_REST = 1e-12  # of the largest size
_SECONDS = 60.0  # a budget under which a sketch's basis takes all its samples


def best_forms(samples: Samples, seed: int, morphed: Table | None = None) -> list[Form]:
    """A form for each output. Fields on shapes that are each meshed anew are probed on the `morphed` mesh."""
    return [_best_form(samples.only([place]), seed, morphed) for place in range(len(samples.outputs))]


def _best_form(samples: Samples, seed: int, morphed: Table | None) -> Form:
    (variable,) = samples.outputs
    if large_offset(*extremes_of_all(samples, 0)) is not None:  # in float32, a form would round away what varies
        return Form.PLAIN
    sized = Transformed(samples, [Form.SIZED])
    sizes = np.array([sized.size(index, 0) for index in range(len(samples))])
    if sizes.min() <= _AT_REST * sizes.max():
        return Form.PLAIN
    table = morphed or table_of(samples)
    if not table.holds(variable):
        return Form.SIZED if sizes.max() > _DECADES * sizes.min() else Form.PLAIN

    is_one_number = not variable.is_field and variable.width(None) == 1
    options = [] if is_one_number else [Form.SIZED]
    if all(map(Transformed(samples, [Form.LOGARITHM]).suits, range(len(samples)))):
        options.append(Form.LOGARITHM)
    if not options:
        return Form.PLAIN
    some = np.sort(np.random.default_rng(seed).permutation(len(samples))[:PROBED])
    sketch = _Sketch(tabled(samples, table).take(some), seed)
    plain = _left_out_error(sketch, Form.PLAIN, seed)
    if plain < EXACT:
        return Form.PLAIN
    errors = {form: _left_out_error(sketch, form, seed) for form in options}
    best = min(errors, key=errors.__getitem__)
    if errors[best] > _POOR and plain < _USELESS:  # a network is needed in any form, and learns plain values best
        return Form.PLAIN
    from_parameters = not any(each.is_field or each.has_steps for each in samples.inputs)
    gain = _GAIN if from_parameters and errors[best] < _POOR else _GAIN_IF_A_NETWORK_MAY_WIN
    return best if errors[best] < gain * plain else Form.PLAIN


class _Sketch(Samples):
    """Some values of the one output as plain numbers. They are drawn by mass, so their length is about its norm."""

    def __init__(self, source: Samples, seed: int) -> None:
        (variable,) = source.outputs
        space = variable.space
        mass = np.ones(variable.components) if space is None else node_shares(space).repeat(variable.components)
        reached = [len(sample.outputs[0][: len(sample.times)]) for sample in source if sample.times is not None]
        steps = min(reached, default=1)
        weights = np.tile(mass / mass.sum() / steps, steps)
        columns = np.arange(len(weights))
        if space is not None or len(weights) > _SKETCHED:
            columns = np.random.default_rng(seed).choice(columns, _SKETCHED, p=weights)
        super().__init__(source.inputs, [Variable(variable.name, len(columns))], source.meshes)
        self._samples = []
        for sample in source:
            values = sample.outputs[0].ravel()[columns].astype(np.float64)
            self._samples.append(replace(sample, times=None, outputs=(values[None, None],)))

    def __getitem__(self, index: int) -> Sample:
        return self._samples[index]


def _left_out_error(sketch: Samples, form: Form, seed: int) -> float:
    """The mean relative error of the raw values, each predicted in this form from the other samples."""
    learnt = Transformed(sketch, [form])
    if not all(map(learnt.suits, range(len(sketch)))):
        return math.inf
    predictions = [_left_out(learnt.only([place]), seed) for place in range(len(learnt.outputs))]
    truth = np.array([sample.outputs[0].ravel() for sample in sketch])
    with np.errstate(all="ignore"):
        if form is Form.LOGARITHM:
            raw = np.sign(truth) * np.exp(predictions[0])
        elif form is Form.SIZED:
            raw = predictions[0] * np.exp(predictions[1])
        else:
            raw = predictions[0]
        sizes = reference_sizes(np.linalg.norm(truth, axis=1), truth.shape[1] > 1, has_one_sign(truth))
        error = float(np.mean(np.linalg.norm(raw - truth, axis=1) / sizes))
    return error if math.isfinite(error) else math.inf


def _left_out(samples: Samples, seed: int) -> np.ndarray:
    """Each sample's one output, predicted from the others with the best logarithms of the inputs."""
    training_set, probe = best_probe(TrainingSet(samples, seed, Plan.of(samples, _SECONDS)), always=True)
    assert probe
    scaling = training_set.output_scaling
    raw = probe.left_out() * scaling.scales[0] + scaling.means
    return raw[np.argsort(training_set.rows)]
