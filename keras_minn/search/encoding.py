"""Fit an encoder to a training set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem.samples import Shapes, columns_of
from keras_minn.domain.domain import Domain, Domains, SingleNode, standard
from keras_minn.domain.own_levels import OwnLevels
from keras_minn.domain.shared_levels import SharedLevels
from keras_minn.networks.encoder import Binding, DomainOf, Encoder, Modes, Shown
from keras_minn.search.reduction import modes_of
from keras_minn.search.training_set import TrainingSet

_REMOTE_MODES = 12  # of a field that lies elsewhere, or of a history, shown like parameters
_WITH_MOMENTS = 4  # so many of the outputs' components are shown by their mean and deviation
_EXAMPLES = 32  # samples that set the scale of each channel
_SHOWN_TO_DOMAIN = 64  # samples, to tell whether the outputs are periodic
# Slopes of a smooth field are tiny, so channels are scaled up from as little as this.
_FAINTEST = 1e-3
_FAINTEST_IN_STEPS = 0.5  # in stepping, that would also magnify the network's own errors


def domain_of(samples: TrainingSet, row: int) -> Domain:
    return samples.on(row).once(DomainOf(_domains(samples)))


def fitted_encoder(samples: TrainingSet, shown: Shown, example: Callable[[int], np.ndarray]) -> Encoder:
    """An encoder whose channels have about unit size. `example(row)` is what is `shown` of that sample."""
    remote = _remote(samples, shown)
    moments = None if shown.recurrent else _moments(samples)
    encoder = Encoder(_domains(samples), samples.input_scaling, samples.columns, shown, remote, moments, np.ones(1))
    bindings: dict[object, Binding] = {}  # only the last is kept
    squares = []
    for row in range(min(samples.count, _EXAMPLES)):
        on = samples.on(row)
        if on not in bindings:
            bindings = {on: encoder.bind(on)}
        binding = bindings[on]
        channels = binding.matrix @ np.concatenate([constants(samples, encoder, row), example(row)])
        squares.append(np.mean(channels.reshape(len(binding.static), -1) ** 2, axis=0, dtype=np.float64))
    faintest = _FAINTEST_IN_STEPS if shown.recurrent else _FAINTEST
    return replace(encoder, scales=np.sqrt(np.mean(squares, axis=0)).clip(faintest))


def constants(samples: TrainingSet, encoder: Encoder, row: int) -> np.ndarray:
    """The sources that hold for a whole sample: its `x`, and the coefficients of its remote inputs."""
    x = samples.x[row]
    if not encoder.remote:
        return x

    def coefficients() -> np.ndarray:
        columns = columns_of(samples.source.inputs, samples.meshes[row])
        parts = [(x[columns[modes.place]] - modes.centre) @ modes.matrix for modes in encoder.remote]
        return np.concatenate(parts, dtype=np.float32)

    return np.concatenate([x, samples.remembered((Modes, encoder.shown, row), coefficients)])


def _domains(samples: TrainingSet) -> Domains:
    return samples.remembered(Domain, lambda: _new_domains(samples))


def _new_domains(samples: TrainingSet) -> Domains:
    if samples.source.shapes is not Shapes.ONE:
        return samples.plan.levels or SharedLevels.of(samples.training.meshes)
    variables = samples.columns.variables
    if not variables[0].is_field:
        return SingleNode()
    last_steps = np.array([samples.steps_of(row)[-1] for row in range(min(samples.count, _SHOWN_TO_DOMAIN))])
    return OwnLevels(variables[0].space, _by_site(samples, last_steps))


def _by_site(samples: TrainingSet, steps: np.ndarray) -> np.ndarray:
    """From `(steps, dim)` to `(steps, sites, components)`, for outputs that lie on the same sites of one mesh."""
    pairs = zip(samples.columns.variables, samples.columns.slices(None), strict=True)
    return np.concatenate([steps[:, own].reshape(len(steps), -1, each.components) for each, own in pairs], axis=2)


def _remote(samples: TrainingSet, shown: Shown) -> list[Modes]:
    """The inputs that have no value at each node."""
    domain = domain_of(samples, 0)
    remote = []
    for place, variable in enumerate(samples.source.inputs):
        if shown.hides(place, variable):
            continue
        is_remote = not domain.covers(variable) if variable.is_field else variable.has_steps
        if is_remote:
            modes = modes_of(samples, place)
            remote.append(replace(modes, matrix=modes.matrix[:, :_REMOTE_MODES]))
    return remote


def _moments(samples: TrainingSet) -> np.ndarray | None:
    """The mean and the deviation of the outputs' last step at each node, where nodes can be compared."""
    if not samples.comparable:
        return None
    last_steps = samples.y[: samples.count, -samples.columns.dim(None) :]
    by_site = _by_site(samples, np.array([last_steps.mean(axis=0), last_steps.std(axis=0)]))
    to_nodes = domain_of(samples, 0).readout(samples.columns.variables[0]).T
    channels = to_nodes @ np.hstack(list(by_site[:, :, :_WITH_MOMENTS]))
    return np.column_stack([standard(channel) for channel in channels.T])
