"""Open a result folder's surrogate for prediction."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ..surrogate.opening import stored_surrogate
from ..surrogate.surrogate import Surrogate
from ..trust import Trust, read_trust


def load(folder: str | Path) -> Surrogate:
    """The surrogate in a folder that `keras-minn train`, `run` or `write_results` wrote.

    An automatic surrogate runs on NumPy, SciPy and Numba, and imports no TensorFlow. Any other model, one from an
    older release, or one that was saved over `model.keras`, runs through Keras. No code in the folder is executed.
    """
    return open_surrogate(Path(folder), read_trust(folder))


def open_surrogate(folder: Path, trust: Trust | None, before_keras: Callable[[], None] = lambda: None) -> Surrogate:
    """Without `trust`, it gives no warnings. `before_keras` is called if TensorFlow is about to be imported."""
    checks = (partial(_warn, trust), trust.unusual) if trust else (None, None)
    return stored_surrogate(folder, before_keras, *checks)


def _warn(trust: Trust, inputs: np.ndarray) -> None:
    for sentence in trust._warnings(inputs):
        warnings.warn(sentence, stacklevel=3)
