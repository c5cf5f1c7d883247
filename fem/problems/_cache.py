"""Finished blocks of samples on disk, a file each."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fem.files import atomic_file
from fem.formats import npz

VERSION = 1
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class BlockCache:
    """The blocks of one problem and seed, in the subfolder `key` of `folder`."""

    def __init__(self, folder: str | os.PathLike[str], key: str) -> None:
        if Path(folder).exists() and not Path(folder).is_dir():
            raise NotADirectoryError(f"The cache {folder} is a file. Name a folder, new or existing.")
        self.folder = Path(folder) / key
        self._warned = False
        with self._unless_full():
            self.folder.mkdir(parents=True, exist_ok=True)

    def _path(self, block: range) -> Path:
        return self.folder / f"{block.start:07d}.npz"

    def has(self, block: range) -> bool:
        return self._path(block).exists() and self.load(block) is not None

    def load(self, block: range) -> tuple[np.ndarray, np.ndarray] | None:
        """The inputs and outputs, or `None` if the block is missing, too short or damaged."""
        path = self._path(block)
        try:
            with npz.opened(path) as arrays:
                version = int(arrays["version"])
                if version <= VERSION:
                    inputs = arrays["inputs"][: len(block)]
                    outputs = arrays["outputs"][: len(block)]
                    is_whole = len(inputs) == len(outputs) == len(block)
                    return (inputs, outputs) if is_whole else None
        except (OSError, ValueError, RuntimeError):
            return None
        raise ValueError(
            f"{path} is in cache format {version}, but only formats up to {VERSION} can be read. "
            "Upgrade keras-minn, or use another cache folder."
        )

    def save(self, block: range, inputs: np.ndarray, outputs: np.ndarray) -> None:
        stored = self.load(block)
        if stored is not None and np.array_equal(stored[0], inputs):
            return  # another run was quicker, and its block may be longer
        with self._unless_full(), atomic_file(self._path(block)) as file:
            np.savez(file, version=VERSION, inputs=inputs, outputs=outputs)

    @contextmanager
    def _unless_full(self) -> Iterator[None]:
        """A full disk must not cost the samples that are still in memory."""
        try:
            yield
        except OSError as error:
            if error.errno not in _FULL:
                raise
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"The cache {self.folder.parent} has no room ({error.strerror}), so new samples are not kept "
                    "there. The run goes on; free some space, or name another folder.",
                    stacklevel=1,
                )
