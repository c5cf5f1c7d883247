"""How far a prediction can be trusted: error bounds, and warnings of unusual inputs. Loads no TensorFlow."""

from .bound import ErrorBound
from .stored import Trust, read_trust

__all__ = ["ErrorBound", "Trust", "read_trust"]
