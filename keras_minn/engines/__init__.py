"""What runs a trained model: the native kernels, or Keras. Importing this loads no TensorFlow.

`engine_of` converts whatever a user passes for a model. No code above this package asks which kind it got.
"""

from .comparison import Compared, compared
from .conversion import Steps, engine_of, predict, steps_of
from .engine import Engine

__all__ = ["Compared", "Engine", "Steps", "compared", "engine_of", "predict", "steps_of"]
