"""Running one command, here or on a cluster's worker. No shell is involved."""

import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

LOG = "solver.log"
_POLL = 0.1  # seconds between looks at the clock


@dataclass(frozen=True)
class Outcome:
    """How long a command ran, and why it failed, if it did."""

    seconds: float
    failure: str | None


def run(arguments: list[str], folder: Path, timeout: float | None, stop: threading.Event | None = None) -> Outcome:
    """Run a command in the new `folder`, with all that it prints in the log. `stop` ends it early."""
    started = time.monotonic()
    folder.mkdir()
    with open(folder / LOG, "wb") as log:
        try:
            process = subprocess.Popen(arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        except OSError as error:
            return Outcome(0.0, f"it could not be started ({error.strerror})")
        try:
            failure = _wait(process, started, timeout, stop)
        finally:
            _end(process)
    return Outcome(time.monotonic() - started, failure)


def _wait(process: subprocess.Popen, started: float, timeout: float | None, stop: threading.Event | None) -> str | None:
    while process.returncode is None:
        if stop is not None and stop.is_set():
            return "it was interrupted"
        if timeout is not None and time.monotonic() - started > timeout:
            return f"it reached the time limit of {timeout:g} s"
        with suppress(subprocess.TimeoutExpired):
            process.wait(_POLL)
    if process.returncode < 0:
        return f"it was ended by signal {-process.returncode}"
    return f"it ended with status {process.returncode}" if process.returncode else None


def _end(process: subprocess.Popen) -> None:
    """End a process that still runs, and those that it started: a script's solver would otherwise go on."""
    if process.poll() is not None:
        return
    children = []
    with suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    process.wait()
