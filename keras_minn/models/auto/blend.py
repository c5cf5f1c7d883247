"""Choose a weighted average of the candidates on the validation samples."""

import math
from collections.abc import Sequence

import numpy as np

from keras_minn.models.auto.candidate import Candidate
from keras_minn.models.auto.task import Task

_PARTS = 20  # weights are multiples of one over this
_WORTH = 0.01  # the share of the error that a member must save, since each makes prediction slower


def blend(task: Task, candidates: Sequence[Candidate], most_heavy: float = math.inf) -> tuple[np.ndarray, float]:
    """Weights that add up to one, and the validation error of that average."""
    residuals = [task.residuals(candidate.predictions) for candidate in candidates]
    weighted = [(task.mass @ residual.T).T for residual in residuals]
    grams = np.array([[np.einsum("sn,sn->s", a, b) for a in residuals] for b in weighted])

    def error(counts: np.ndarray) -> float:
        return float(np.sqrt(np.einsum("i,ijs,j->s", counts, grams, counts).clip(0)).mean() / counts.sum())

    def best_of(members: list[int]) -> np.ndarray:
        """Greedy selection with replacement (Caruana et al., 2004), which overfits few samples little."""
        units = np.eye(len(residuals))[members]
        path = [min(units, key=error)]
        for _ in range(_PARTS - 1):
            path.append(min(path[-1] + units, key=error))
        return min(path, key=error)

    counts = best_of(list(range(len(residuals))))
    while len(members := np.flatnonzero(counts).tolist()) > 1:
        fewer = min((best_of([k for k in members if k != out]) for out in members), key=error)
        if error(fewer) > (1 + _WORTH) * error(counts) and sum(candidates[k].heavy for k in members) <= most_heavy:
            break
        counts = fewer
    return counts / counts.sum(), error(counts)
