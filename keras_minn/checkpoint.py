"""The state of a run on disk, so that it can go on after a failure. Importing this loads no TensorFlow.

A checkpoint is an uncompressed `.npz` file: a JSON header that holds the state, and the arrays that it refers to.

The array `header` is UTF-8, with `format`, `format_version`, the run's `identity`, and the `state`, which names the
other arrays. Nothing is pickled. A kill during a save leaves the previous file and, off Linux, a hidden temporary one.
"""

import hashlib
import json
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem.files import PathLike, atomic_file, clear_temporaries
from fem.formats import npz
from keras_minn import _arrays

FORMAT = "keras-minn checkpoint"
FORMAT_VERSION = 3  # the versions differ only in the state of the automatic surrogate
LEAST_SECONDS = 10.0  # between two saves
MOST_SHARE = 0.02  # of the run's time

_LEGIBLE = 30  # characters: a longer value is a fingerprint, which a message does not quote
_MOST_CHANGES = 4  # that a message lists
_BYTES_AT_ONCE = 1 << 22

_REMEDY = "to start again, delete it (on the command line, pass --overwrite without --resume)"


class Checkpoint:
    """One file for the state of one run. `identity` holds whatever must not change between its sittings."""

    def __init__(
        self, path: PathLike, identity: Mapping[str, Any], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._clock = clock
        self.path = Path(path)
        self.identity = dict(identity)
        self.version = FORMAT_VERSION  # of the state that `load` gave
        self._next = self._clock() + LEAST_SECONDS
        self._failing = False

    def load(self) -> dict[str, Any] | None:
        """The state last saved, or None if there is no file. Refuses the file of another run."""
        clear_temporaries(self.path)
        if self.path.is_dir():
            raise IsADirectoryError(f"the checkpoint {self.path} is a folder; give the name of a file")
        if not self.path.exists():
            return None
        try:
            with npz.opened(self.path) as arrays:
                stored = _arrays.nest(arrays)
            if (refusal := self._refusal(stored)) is None:
                self.version = stored["format_version"]
                return dict(stored["state"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged, or is not a keras-minn checkpoint; {_REMEDY}") from error
        raise ValueError(f"{self.path} {refusal}")

    def save(self, state: Mapping[str, Any]) -> None:
        """Replace the file by `state`: nested dicts and lists of JSON values and arrays.

        A failure to write only warns, since the run is worth more than its checkpoint. The earlier file then stays.
        """
        started = self._clock()
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": self.identity}
        arrays = _arrays.flatten(header | {"state": state})
        try:
            with atomic_file(self.path) as file:
                np.savez(file, **arrays)
            self._failing = False
        except OSError as error:
            if not self._failing:
                message = f"cannot write the checkpoint {self.path} ({error.strerror or error}); training goes on"
                warnings.warn(f"{message}, and will try again", RuntimeWarning, stacklevel=2)
            self._failing = True
        now = self._clock()
        self._next = now + max(LEAST_SECONDS, (now - started) / MOST_SHARE)

    def due(self) -> bool:
        """Whether it is time to save. The longer saving takes, the more rarely it is."""
        return self._clock() >= self._next

    def _refusal(self, header: Any) -> str | None:
        if header["format"] != FORMAT:
            raise ValueError("another format")
        if header["format_version"] > FORMAT_VERSION:
            return (
                f"has format version {header['format_version']}, but this release reads up to {FORMAT_VERSION}; "
                "upgrade keras-minn"
            )
        if changes := differences(dict(header["identity"]), self.identity):
            return f"belongs to another run ({changes}). Resume with the same settings and data, or, {_REMEDY}"
        return None


def stored_state(path: PathLike) -> Mapping[str, Any]:
    """The state in a checkpoint's header, without its arrays. It is empty if the file is absent or cannot be read."""
    try:
        with npz.opened(path) as arrays:
            return dict(json.loads(arrays["header"].tobytes())["state"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """What differs between two identities, in words: the first few things. Empty if nothing does."""
    changes = []
    now = json.loads(json.dumps(now, default=_arrays.number))  # as it would be read back
    for key in {**now, **then}:
        a, b = (identity.get(key) for identity in (then, now))
        old, new = (json.dumps(value, sort_keys=True) for value in (a, b))
        if isinstance(a, dict) and isinstance(b, dict):
            changes.append(differences(a, b))
        elif old != new and a != b:
            legible = max(len(old), len(new)) < _LEGIBLE
            changes.append(f"{key} was {old} and is now {new}" if legible else f"not the same {key}")
    return "; ".join([change for change in changes if change][:_MOST_CHANGES])


def fingerprint(*arrays: Any) -> str:
    """A digest of the arrays' shapes, types and values. They are read in pieces, so they may be memory-mapped."""
    digest = hashlib.sha256()
    for array in map(np.atleast_1d, arrays):
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        rows = max(1, _BYTES_AT_ONCE // max(array[:1].nbytes, 1))
        for start in range(0, len(array), rows):
            digest.update(array[start : start + rows].tobytes())
    return digest.hexdigest()[:32]
