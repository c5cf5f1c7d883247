import json
import os
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from keras_minn import checkpoint
from keras_minn.checkpoint import Checkpoint, fingerprint

ARRAYS = arrays.arrays(st.sampled_from(["f4", "f8", "i2", "?"]), arrays.array_shapes(min_dims=0, min_side=0))
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text('a\n"é') | ARRAYS
STATES = st.recursive(LEAVES, lambda s: st.lists(s) | st.dictionaries(st.text("ab/"), s), max_leaves=6)


def exactly(value):
    return json.dumps(value, default=lambda array: [array.dtype.str, array.shape, array.tobytes().hex()])


@given(STATES)
def test_a_state_comes_back_exactly(tmp_path_factory, value):
    path = tmp_path_factory.mktemp("state") / "deep" / "state"
    assert Checkpoint(path, {}).load() is None
    Checkpoint(path, {"shape": (1, np.int64(2))}).save({"value": value})
    assert exactly(Checkpoint(path, {"shape": (1, 2)}).load()) == exactly({"value": value})
    assert os.listdir(path.parent) == ["state"]


def test_another_run_is_refused_by_what_differs(tmp_path):
    Checkpoint(tmp_path / "c", {"same": 1, "recipe": {"seed": 0}, "data": fingerprint([1])}).save({})
    with pytest.raises(ValueError, match=r"another run \(seed was 0 and is now 1; not the same data\)"):
        Checkpoint(tmp_path / "c", {"same": 1, "recipe": {"seed": 1}, "data": fingerprint([2])}).load()


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 99)
        Checkpoint(tmp_path / "c", {}).save({})
    with pytest.raises(ValueError, match="upgrade keras-minn"):
        Checkpoint(tmp_path / "c", {}).load()


def test_damage_is_never_misread(tmp_path):
    path, state = tmp_path / "c.npz", {"values": np.arange(50.0), "epoch": 3}
    Checkpoint(path, {}).save(state)
    whole, refused = path.read_bytes(), 0
    cut = [whole[:length] for length in range(0, len(whole), 97)]
    flipped = [
        whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :] for at in range(0, len(whole), 2) for bit in (1, 128)
    ]
    for content in cut + flipped:
        path.write_bytes(content)
        try:
            assert exactly(Checkpoint(path, {}).load()) == exactly(state)
        except ValueError as error:
            assert "c.npz is damaged" in str(error)
            refused += 1
    assert refused > len(whole) / 2


@pytest.mark.parametrize("contents", [{"inputs": np.ones(3)}, {"header": np.array([print], object)}])
def test_other_files_and_pickles_are_refused(tmp_path, contents):
    np.savez(tmp_path / "c.npz", **contents)
    with pytest.raises(ValueError, match="not a keras-minn checkpoint"):
        Checkpoint(tmp_path / "c.npz", {}).load()


def test_saving_takes_a_small_share_of_the_time(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, saving=0.0)

    def slow(*_, **__):
        clock.now, clock.saving = clock.now + 5, clock.saving + 5

    monkeypatch.setattr(np, "savez", slow)
    file = Checkpoint(tmp_path / "c", {}, lambda: clock.now)
    while clock.now < 5000:
        clock.now += 1
        if file.due():
            file.save({})
    assert 0.01 < clock.saving / clock.now < 0.03


def test_without_unnamed_files_leftovers_are_cleared(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    for name in (".c-0123456789ab.npz", ".c-mine.npz"):
        (tmp_path / name).touch()
    Checkpoint(tmp_path / "c.npz", {}).save({"epoch": 1})
    assert Checkpoint(tmp_path / "c.npz", {}).load() == {"epoch": 1}
    assert sorted(os.listdir(tmp_path)) == [".c-mine.npz", "c.npz"]


def test_a_fingerprint_sees_values_and_shapes_but_not_layout():
    a = np.arange(1_200_000.0).reshape(-1, 4)
    b = a.copy()
    b[-1, -1] = 0
    assert fingerprint(a) == fingerprint(np.asfortranarray(a))
    assert len({fingerprint(v) for v in (a, b, a.reshape(-1, 2), a.view("i8"))} | {fingerprint(a[:5], a[5:])}) == 5
