"""The one way from a result folder to its surrogate."""

from collections.abc import Callable
from pathlib import Path

from keras_minn.engines.stored import read_engine
from keras_minn.report.results import read_assessment

from .surrogate import Surrogate


def load(folder: str | Path, *, _before_keras: Callable[[], None] | None = None) -> Surrogate:
    """The surrogate in a folder that `Surrogate.save`, `keras-minn train`, `run` or `write_results` wrote.

    An automatic surrogate runs on NumPy, SciPy and Numba, and imports no TensorFlow. Any other model, one from an
    older release, or one that was saved over `model.keras`, runs through Keras. No code in the folder is executed.
    All is read at once, so the folder may be moved or replaced afterwards. If the test samples, the bands or the
    solved runs are missing or damaged, it still predicts, and fails only where they are needed.
    """
    folder = Path(folder)
    engine = read_engine(folder, _before_keras)
    return Surrogate(engine, read_assessment(folder, engine))
