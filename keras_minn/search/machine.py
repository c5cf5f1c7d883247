"""What a search learns from the machine that it runs on: the time, a model's speed, and the number of threads."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fem.samples import Samples
from keras_minn.native.runner import Runner
from keras_minn.native.team import usable_cores
from keras_minn.networks.model import Model

Clock = Callable[[], float]

_MOST_THREADS = 8  # a batch has too few samples for more
_TIMED_RUNS = 5
# A timed batch grows until it takes so long, or has so many samples or values.
_TIMED_SECONDS = 0.05
_TIMED_SAMPLES = 1024
_TIMED_VALUES = 16_000_000


def timed_rate(model: Model, samples: Samples) -> float:
    """The model's predictions a second, on inputs like those of `samples`. It is given no mesh that it can spare."""
    measure = _rate_in_batches if model.has_one_graph else _rate_on_new_shapes
    return measure(Runner(model), samples)


def _rate_in_batches(runner: Runner, samples: Samples) -> float:
    """On all cores. It is the best of three calls, as other programs only slow it."""
    mesh = samples.meshes[0]
    widest = max(sum(variable.width(mesh) for variable in side) for side in (samples.inputs, samples.outputs))
    most = min(_TIMED_SAMPLES, _TIMED_VALUES // widest)
    rows = np.array([sample.input_row for sample in samples.take(range(min(len(samples), _TIMED_RUNS)))], np.float32)
    count = usable_cores()
    while True:
        batch = rows[np.arange(count) % len(rows)]
        if count >= most or _seconds(runner, batch) > _TIMED_SECONDS:
            return count / min(_seconds(runner, batch) for _ in range(3))
        count = min(4 * count, most)


def _rate_on_new_shapes(runner: Runner, samples: Samples) -> float:
    """Each on a mesh that it has not prepared. It is the median, as the first call may have to compile."""
    timed = samples.take(range(min(len(samples), _TIMED_RUNS)))
    return 1 / statistics.median(_seconds(runner, sample.input_row[None], sample.mesh) for sample in timed)


def _seconds(function: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


@dataclass(frozen=True)
class Machine:
    """The defaults are the real ones. Tests pass others, so that none depends on the speed of their machine."""

    clock: Clock = time.monotonic
    measure_rate: Callable[[Model, Samples], float] = timed_rate
    threads: int = field(default_factory=lambda: min(usable_cores(), _MOST_THREADS))
