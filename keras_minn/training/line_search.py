"""A line search that tries the unit step first, so that most L-BFGS iterations cost one evaluation."""

from collections.abc import Callable
from math import inf, isfinite

# The Wolfe conditions, with the usual values for a quasi-Newton method.
DECREASE = 1e-4  # the loss must fall by this share of what its slope promises
CURVATURE = 0.9  # and the slope must flatten to this share
MOST_TRIALS = 25
_GROWTH = 4  # of a step that was too short
# The next step lies between these shares of the way from one that was too short to one that was too long.
_NEAREST = 0.1
_FARTHEST = 0.5


def wolfe(trial: Callable[[float], tuple[float, float]], loss: float, slope: float, noise: float) -> bool:
    """Search until the last call of `trial(step) -> (loss, slope)` is acceptable. Return False if none is.

    Near a minimum the decrease drowns in the loss's rounding, a share `noise` of it. The slope is still accurate
    there, and stands in for the decrease (Hager and Zhang's approximate Wolfe conditions, 2005).
    """
    low, low_loss, low_slope = 0.0, loss, slope  # the longest step that was too short
    high, high_loss = inf, inf  # the shortest that was too long
    step = 1.0
    for _ in range(MOST_TRIALS):
        value, rise = trial(step)
        decreased = value <= loss + DECREASE * step * slope
        flat = value <= loss + noise * abs(loss) and rise <= (2 * DECREASE - 1) * slope
        if not (isfinite(value) and isfinite(rise)):
            high, high_loss = step, inf
        elif not (decreased or flat):
            high, high_loss = step, value
        elif rise >= CURVATURE * slope:
            return True
        else:
            low, low_loss, low_slope = step, value, rise
        if high == inf:
            step *= _GROWTH
        else:
            step = low + _towards_minimum(high - low, high_loss - low_loss, low_slope)
    # Settle for a step that was too short, if it lowered the loss.
    return low > 0 and low_loss < loss and isfinite(trial(low)[0])


def _towards_minimum(span: float, change: float, slope: float) -> float:
    """Return the minimum of the parabola that starts at this `slope` and has this `change` over `span`.

    It is kept away from both ends.
    """
    bend = change - slope * span
    share = -slope * span / (2 * bend) if bend > 0 else _FARTHEST
    return span * min(max(share, _NEAREST), _FARTHEST)
