"""What a search tried, as users find it in `model.history`."""

from dataclasses import dataclass
from typing import Any, Self

from keras_minn.search.fit import Fit
from keras_minn.stopping import Stop


@dataclass(frozen=True)
class History:
    """It has the attributes of Keras's `History` too.

    Attributes:
        candidates: the models that were tried.
        choice, stop_reason: sentences on why one was chosen, and why training ended.
        stop_code: the latter, for programs.
        history: the leading model's squared errors at each check, as `loss` and `val_loss`.
        epoch: the numbers of those checks.
    """

    candidates: list[dict[str, Any]]
    choice: str
    stop_reason: str
    stop_code: Stop
    history: dict[str, list[float]]
    epoch: list[int]

    @classmethod
    def of(cls, fit: Fit) -> Self:
        details = fit.details
        checks = list(range(details["epochs"]))
        return cls(
            details["candidates"], details["choice"], details["stop_reason"], details["stop_code"], fit.curves, checks
        )
