"""A prediction's files are all there, or none is."""

import errno
import os
import signal
from contextlib import contextmanager

import numpy as np
import pytest

import fem
from fem.output import Output
from fem.write_predictions import Destination

SPACE = fem.FESpace(fem.Mesh.grid(12, 12))
OUTPUTS = [Output("u", SPACE, np.zeros((0, SPACE.dim))), Output("drag", None, np.zeros((0, 1)))]


def write(path, seed, outputs=OUTPUTS, count=3):
    rng = np.random.default_rng(seed)
    values = {"u": rng.random((count, SPACE.dim)), "drag": rng.random((count, 1))}
    Destination(path, outputs, list(map(str, range(count)))).write(values, overwrite=True)


def contents(folder):
    return {path.relative_to(folder): path.is_dir() or path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def no_file_beyond(size):
    """The system refuses to write further, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd", ".vtu", ".npy", ".npz", ".mat", ".csv"])
def test_a_write_that_finds_no_room_names_the_file_and_leaves_nothing(tmp_path, suffix):
    with pytest.raises(OSError) as raised, no_file_beyond(2000):
        write(tmp_path / f"y{suffix}", 0, OUTPUTS[:1])
    assert raised.value.errno == errno.EFBIG
    assert raised.value.filename.startswith(str(tmp_path / "y"))
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(("call", "outcome"), [("fsync", "old"), ("replace", "new")])
@pytest.mark.parametrize("moment", range(5))
def test_an_interrupted_series_is_all_old_or_all_new(tmp_path, monkeypatch, call, outcome, moment):
    for name, seed in (("old", 0), ("new", 1), ("out", 0)):
        write(tmp_path / name / "y.pvd", seed)
    real = getattr(os, call)
    calls = iter(range(100))

    def interrupted(*arguments):
        if next(calls) == moment:
            raise KeyboardInterrupt
        real(*arguments)

    monkeypatch.setattr(os, call, interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out" / "y.pvd", 1)
    assert contents(tmp_path / "out") == contents(tmp_path / outcome)
