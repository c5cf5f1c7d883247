"""Mode shapes, whose signs an eigensolver chooses at will.

Runs are given the signs that make their patterns agree. Those are taken for arbitrary only if the inputs do not predict
them, although they do predict the runs once the signs agree. So a load that changes its sign is left alone.
"""

import numpy as np

from .design import Design
from .residuals import Regressions
from .sketch import Sketch, spread_over

_FEWEST = 8  # runs
_MOST = 200  # runs that decide
_MOST_MISS = 0.3  # of a run's size, in three quarters of the runs once their signs agree
_UNPREDICTED = 0.4  # wrongly predicted signs, as a share of the rarer sign's number. Random signs give about 1.
_NEAR_ZERO = 0.25  # of the usual size: runs this small may have passed through zero


def aligned_patterns(design: Design, sketch: Sketch) -> np.ndarray | None:
    """Some runs' patterns with signs that agree, or None unless the signs are arbitrary. The commoner sign stays."""
    rows = np.flatnonzero(~sketch.still)
    rows = rows[spread_over(len(rows), _MOST)]
    if len(rows) < _FEWEST or not design.plain.shape[1]:
        return None
    some = sketch.take(rows)
    patterns = _unit(some.values)
    signs = _agreeing_signs(patterns)
    flipped = signs < 0
    usual_size = np.median(some.sizes)
    if not flipped.any() or np.median(some.sizes[flipped]) < _NEAR_ZERO * usual_size:
        return None

    part = design.take(rows)
    if part.is_level(flipped) or part.is_region(flipped):
        return None
    regressions = Regressions(part)
    amplitudes = signs * some.sizes.clip(max=np.quantile(some.sizes, 0.9))
    wrong = regressions.left_out(amplitudes[:, None])[:, 0] * signs < 0
    if wrong.sum() < _UNPREDICTED * flipped.sum():
        return None

    aligned = signs[:, None] * patterns
    everyone = np.ones(len(rows), bool)
    log_sizes = np.log(some.sizes.clip(min=np.finfo(float).tiny))[:, None]
    targets = np.hstack([aligned, log_sizes])
    misses = np.linalg.norm(targets - regressions.robust(targets, everyone, _MOST_MISS).expected, axis=1)
    return aligned if np.quantile(misses, 0.75) < _MOST_MISS else None


def signs_for(sketch: Sketch, aligned: np.ndarray) -> np.ndarray:
    """For each run, the sign that makes it agree with the most similar of the `aligned` patterns."""
    cosines = _unit(sketch.values) @ aligned.T
    closest = cosines[np.arange(len(cosines)), np.abs(cosines).argmax(axis=1)]
    return np.where(closest < 0, -1, 1)


def _agreeing_signs(patterns: np.ndarray) -> np.ndarray:
    """Signs that are passed on from each pattern to the most similar, so that a mode may change much in all."""
    cosines = patterns @ patterns.T
    signs = np.zeros(len(patterns))
    links = np.zeros(len(patterns))  # each run's strongest cosine with one that has its sign already
    for _ in patterns:
        run = np.where(signs == 0, np.abs(links), -1).argmax()
        signs[run] = -1 if links[run] < 0 else 1
        offered = signs[run] * cosines[run]
        links = np.where(np.abs(offered) > np.abs(links), offered, links)
    return signs if signs.sum() >= 0 else -signs


def _unit(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)
