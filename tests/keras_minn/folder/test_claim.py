"""A run's steps on disk, cut short by a real signal before each system call in turn."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from keras_minn.checkpoint import Checkpoint
from keras_minn.folder.writing import (
    AlreadyFinished,
    check_destination,
    checkpoint_path,
    new_folder,
    read_report,
    release,
    write_report,
)


def write(out, value):
    with new_folder(out) as folder:
        (folder / "values").write_text(value * 1000)
        write_report(folder, "surrogate", {"value": value})


def work(out, **options):
    checkpoint = Checkpoint(checkpoint_path(out, **options), {})
    try:
        for step in range((checkpoint.load() or {"step": 0})["step"], 2):
            checkpoint.save({"step": step + 1, "weights": np.arange(1000)})
        write(out, "new")
    finally:
        release(out)


def strike(root, number):
    """Leave in `root/N` what remains of a replacement of results that got the signal at its Nth event."""
    from keras_minn.folder import writing

    writing._versions = dict  # reading them is slow, and no step on disk
    for moment in itertools.count():
        out = root / str(moment) / "out"
        write(out, "old")
        if not os.fork():
            events = itertools.count()

            def hook(event, _, events=events, moment=moment):
                on_disk = event in ("open", "os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "fcntl.flock")
                if on_disk and next(events) == moment:
                    signal.raise_signal(number)

            sys.addaudithook(hook)
            with suppress(KeyboardInterrupt):
                work(out, overwrite=True)
                os._exit(0)
            os._exit(130)
        if os.wait()[1] == 0:
            return


def results(out):
    value = read_report(out)["value"]
    assert (out / "values").read_text() == value * 1000
    return value


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_signal_at_any_moment_loses_nothing(tmp_path, number, monkeypatch):
    monkeypatch.setattr("keras_minn.folder.writing._versions", dict)
    subprocess.run([sys.executable, __file__, tmp_path, str(int(number))], check=True)
    seen = set()
    for place in tmp_path.iterdir():
        out = place / "out"
        checkpoints = list(out.glob("*checkpoint*"))
        for path in checkpoints:
            assert len(np.load(path)["array0"]) == 1000
        seen.add((results(out) if out.exists() else "between renames", (out / "keras-minn-checkpoint.npz").exists()))
        try:
            work(out, resume=True)
        except AlreadyFinished:  # the signal came before the first checkpoint, or after the swap
            assert results(out) == "new" or not any(path.exists() for path in checkpoints)
        else:
            assert results(out) == "new"
        assert os.listdir(place) == ["out"] and sorted(os.listdir(out)) == ["report.json", "values"]
    between = {("between renames", False)} if number == signal.SIGKILL else set()
    assert seen == {("old", False), ("old", True), ("new", False)} | between


def test_an_unfinished_run_needs_a_decision(tmp_path):
    out = tmp_path / "out"
    with pytest.warns(UserWarning, match="starts from the beginning"):
        path = checkpoint_path(out, resume=True)
    Checkpoint(path, {}).save({})
    release(out)
    for check in (check_destination, checkpoint_path):
        with pytest.raises(FileExistsError, match="--resume to go on, or --overwrite"):
            check(out)
    with pytest.raises(FileExistsError, match="are kept in") as refusal:
        write(out, "of a run that did not ask")
    shutil.rmtree(str(refusal.value).partition("are kept in ")[2])
    with pytest.raises(FileNotFoundError, match="unfinished"):
        read_report(out)
    assert checkpoint_path(out, overwrite=True, resume=True).exists()
    (out / "notes.md").touch()
    with pytest.raises(FileExistsError, match="move away"):
        checkpoint_path(out, overwrite=True)
    assert path.exists()
    (out / "notes.md").unlink()
    assert not checkpoint_path(out, overwrite=True).exists()
    release(out)
    assert os.listdir(tmp_path) == ["out"]


if __name__ == "__main__":
    strike(Path(sys.argv[1]), int(sys.argv[2]))
