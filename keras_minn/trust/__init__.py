"""How far a prediction can be trusted: error bounds, and warnings of unusual inputs. Loads no TensorFlow."""

from .held_out import ErrorBound
from .local import LocalTrust
from .quantity import Interval, Quantity
from .trust import Trust, read_trust

__all__ = ["ErrorBound", "Interval", "LocalTrust", "Quantity", "Trust", "read_trust"]
