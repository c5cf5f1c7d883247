"""Real processes that share a cache, are killed, run out of room, or work as a Dask cluster on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import fem
from fem.problems import PorousMedia
from fem.problems._cache import BlockCache
from keras_minn.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
ROOT = Path(fem.__file__).parents[1]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
MESH = fem.Mesh.grid(5, 5)
RUN = """
import os, resource, signal, sys, fem, numpy as np
cache, n, out, trouble = sys.argv[1:]
problem = fem.problems.PorousMedia(fem.Mesh.grid(5, 5))
problem.dataset(1)
print("ready", flush=True)
sys.stdin.read()
limits, write, calls = resource.getrlimit(resource.RLIMIT_FSIZE), np.lib.format.write_array, []

def troubled(*args, **options):
    write(*args, **options)
    calls.append(1)
    if len(calls) == 8 and trouble == "kill":  # two blocks are whole, and the third is half written
        os.kill(os.getpid(), signal.SIGKILL)
    if len(calls) == 8 and trouble == "full":
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))

np.lib.format.write_array = troubled
data = problem.dataset(int(n), jobs=1, cache=cache)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
data.save(out)
"""


@pytest.fixture(scope="module")
def truth():
    return PorousMedia(MESH).dataset(96, jobs=1)


@pytest.fixture
def start():
    """Starts Python processes, and ends those that are left."""
    with ExitStack() as stack:

        def start(*arguments, **options):
            command = [sys.executable, *map(str, arguments)]
            process = stack.enter_context(subprocess.Popen(command, env=ENVIRONMENT, text=True, **options))
            stack.callback(process.kill)
            return process

        yield start


def generate(start, folder, *runs):
    """Run several generations on one cache, all set off at the same moment."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    processes = [start("-c", RUN, folder / "cache", n, folder / f"{n}.npz", trouble, **pipes) for n, trouble in runs]
    for process in processes:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
    for process in processes:
        process.stdin.close()
    return [(process.stderr.read(), process.wait()) for process in processes]


def assert_begins(data, truth):
    np.testing.assert_array_equal(data.inputs, truth.inputs[: len(data.inputs)])
    np.testing.assert_array_equal(data.outputs, truth.outputs[: len(data.inputs)])


def solved_again(folder, truth, monkeypatch):
    """How many samples a later run must solve."""
    counts, solve = [], PorousMedia._solve_rows
    monkeypatch.setattr(PorousMedia, "_solve_rows", lambda self, x: counts.append(len(x)) or solve(self, x))
    assert_begins(PorousMedia(MESH).dataset(96, jobs=1, cache=folder / "cache"), truth)
    return sum(counts)


def test_two_processes_share_a_cache(start, tmp_path, truth, monkeypatch):
    assert [status for _, status in generate(start, tmp_path, (96, ""), (75, ""))] == [0, 0]
    for n in (96, 75):
        assert_begins(fem.Dataset.load(tmp_path / f"{n}.npz"), truth)
    assert len(list(tmp_path.glob("cache/*/*"))) == 6
    assert solved_again(tmp_path, truth, monkeypatch) in (0, 16)  # both may write the fifth block at the same instant


@pytest.mark.parametrize("trouble", ["kill", "full"])
def test_trouble_in_the_middle_of_a_write(start, tmp_path, truth, monkeypatch, trouble):
    [(messages, status)] = generate(start, tmp_path, (96, trouble))
    if trouble == "kill":
        assert status == -signal.SIGKILL
    else:
        assert (status, messages.count("has no room")) == (0, 1)
        assert_begins(fem.Dataset.load(tmp_path / "96.npz"), truth)
    assert solved_again(tmp_path, truth, monkeypatch) == 96 - 32


def test_a_block_is_neither_shortened_nor_read_when_damaged(tmp_path):
    cache, values = BlockCache(tmp_path, "key"), np.random.default_rng(0).random((2, 16, 3))
    cache.save(range(16), *values)
    cache.save(range(5), *values[:, :5])
    np.testing.assert_array_equal(cache.load(range(16)), values)
    [path] = tmp_path.glob("key/*")
    whole = path.read_bytes()
    for at in range(0, len(whole), 5):
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(data)
            found = cache.load(range(16))
            assert found is None or np.array_equal(found, values)


def held_up(folder):
    """A problem whose workers say that they have begun, and wait until they are let go."""
    parent, folder = os.getpid(), str(folder)

    class Held(PorousMedia):
        def _solve_rows(self, inputs):
            if os.getpid() != parent:
                Path(folder, f"{os.getpid()}.pid").touch()
                while not Path(folder, "go").exists():
                    time.sleep(0.02)
            return super()._solve_rows(inputs)

    return Held(MESH)


def diverging():
    class Diverging(PorousMedia):
        def solve(self, f):
            return f * np.nan

    return Diverging(MESH)


def wait_for(condition, run):
    deadline = time.monotonic() + 300
    while not condition():
        assert not run.done(), run.result()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_cluster_that_loses_a_worker_and_then_its_scheduler(start, tmp_path, truth):
    distributed = pytest.importorskip("distributed")
    worker = """
import asyncio, sys, distributed
async def main():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=2, local_directory=sys.argv[2],
                                  dashboard=False, dashboard_address="127.0.0.1:0", silence_logs=50) as worker:
        await worker.finished()
asyncio.run(main())
"""
    options = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": {"dashboard": False}}
    pool = ThreadPoolExecutor(1)
    with distributed.LocalCluster(n_workers=0, dashboard_address="127.0.0.1:0", **options) as cluster:
        address = cluster.scheduler_address
        first, second = (start("-c", worker, address, tmp_path) for _ in range(2))
        cluster.wait_for_workers(2, timeout=300)
        run = pool.submit(held_up(tmp_path).dataset, 96, scheduler=address)
        wait_for((tmp_path / f"{first.pid}.pid").exists, run)
        first.kill()
        (tmp_path / "go").touch()
        assert_begins(run.result(300), truth)
        assert (tmp_path / f"{second.pid}.pid").exists()

        command = ["generate", "advection", "--samples", "20", "--step", "0.01", "--quiet"]
        for name, extra in (("here", []), ("there", ["--scheduler", address])):
            files = ["--out", f"{tmp_path}/{name}.npz", "--cache", f"{tmp_path}/{name}"]
            assert main([*command, *files, *extra]) == 0
        assert_begins(fem.Dataset.load(tmp_path / "there.npz"), fem.Dataset.load(tmp_path / "here.npz"))

        with pytest.raises(RuntimeError, match=r"^Diverging did not converge on sample 0"):
            diverging().dataset(2, scheduler=address)

        for name in ("go", f"{second.pid}.pid"):
            (tmp_path / name).unlink()
        run = pool.submit(held_up(tmp_path).dataset, 96, scheduler=address)
        wait_for((tmp_path / f"{second.pid}.pid").exists, run)
    with pytest.raises(ConnectionError, match="went away"):
        run.result(300)


def test_a_scheduler_that_is_of_no_use(monkeypatch):
    dask = pytest.importorskip("distributed") and pytest.importorskip("dask")
    problem = PorousMedia(MESH)
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))  # the port is ours, and nothing listens on it
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"Cannot reach a Dask scheduler at {address}"):
            problem.dataset(2, scheduler=address)
    with pytest.raises(ValueError, match="either"):
        problem.dataset(2, scheduler=address, jobs=2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "fem.problems._cluster")
    with pytest.raises(ImportError, match=r"pip install .dask\[distributed\]"):
        problem.dataset(2, scheduler=address)
