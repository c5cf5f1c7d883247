"""Hold Ctrl-C and a scheduler's SIGTERM back until the step in hand is finished and saved."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self


class HeldSignals:
    """Within the block a first signal waits for `after`, or for the block's end. A second acts at once."""

    def __init__(self, active: bool) -> None:
        self.waiting: int | None = None
        self._handlers: dict[int, Any] = {}
        if active and threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
            self._handlers = {n: handler for n, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}

    def __enter__(self) -> Self:
        for number in self._handlers:
            signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        waiting, self.waiting = self.waiting, None
        if waiting is not None:
            signal.raise_signal(waiting)

    def after(self, action: Callable[[], None]) -> None:
        """Do `action`, and then let a waiting signal act."""
        action()
        self._deliver()

    def _receive(self, number: int, _: object) -> None:
        second = self.waiting is not None
        self.waiting = number
        if second:
            self._deliver()

    def _deliver(self) -> None:
        if self.waiting is not None:
            self.__exit__()
            self.__enter__()  # the program's own handler chose to go on
