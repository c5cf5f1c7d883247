import multiprocessing
import os
import runpy

import pytest

# Imported once, by a server that then forks each process. Nothing here starts TensorFlow's threads.
PRELOADED = [
    "keras_minn.experiments.run",
    "keras_minn.training.native_objective",
    "keras_minn.training.compact",
    "pytest",
]


@pytest.fixture
def start(request):
    """`start(function, *arguments)` calls a function of the test's own module in a new process."""
    context, processes = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(PRELOADED)

    def start(function, *arguments):
        names = {"run_path": runpy.run_path, "arguments": arguments}
        code = f"run_path({os.fspath(request.path)!r})[{function.__name__!r}](*arguments)"
        processes.append(context.Process(target=exec, args=(code, names)))
        processes[-1].start()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.join()


@pytest.fixture
def status():
    """Wait for a process, and return its exit status. The limit only ends a test that hangs."""
    return lambda process: process.join(600) or process.exitcode
