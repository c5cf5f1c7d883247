"""Why training ended. Programs branch on the code, and people read its sentence."""

from enum import StrEnum


class Stop(StrEnum):
    """A history's `stop_code`, beside its `stop_reason`."""

    TIME = "time"
    EPOCHS = "epochs"
    STALLED = "stalled"
    CALLBACK = "callback"
    EXACT = "exact"
    NO_GAIN = "no gain"

    @property
    def sentence(self) -> str:
        return _SENTENCES[self]


_SENTENCES = {
    Stop.TIME: "The time budget was used up.",
    Stop.EPOCHS: "All epochs were finished.",
    Stop.STALLED: "The validation error has not improved with more training.",
    Stop.CALLBACK: "A callback asked for it.",
    Stop.EXACT: "The validation error is as low as single precision allows.",
    Stop.NO_GAIN: "The validation error has not improved enough with a network to pay for its slower predictions.",
}
