"""Importing sfepy without its side effects.

Left alone it executes `./site_cfg.py`, creates `~/.sfepy`, prints, and changes NumPy's print options.
"""

import builtins
import importlib
import importlib.util
import io
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

INSTALL = (
    'pip install -U pip && echo "scikit-build<1" > sfepy-constraints.txt && '
    "pip install --build-constraint sfepy-constraints.txt sfepy"
)
_LOCK = threading.RLock()  # sfepy keeps its options and errors in globals


def installed() -> bool:
    return importlib.util.find_spec("sfepy") is not None


def require(what: str) -> None:
    if not installed():
        raise ImportError(f"{what} needs sfepy, which takes a C compiler and two minutes to build: {INSTALL}")


@contextmanager
def quiet_sfepy() -> Iterator[None]:
    """Import sfepy, and keep it silent while the block runs."""
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its parsers use deprecated names
        options = _load()
        verbose = options["verbose"]
        options["verbose"] = False
        try:
            yield
        finally:
            options["verbose"] = verbose


@cache
def _load() -> Any:
    with np.printoptions(), redirect_stdout(io.StringIO()):
        try:
            if "sfepy" not in sys.modules:
                _configure()
            importlib.import_module("sfepy.discrete.fem")
            importlib.import_module("sfepy.terms")
        except ImportError as error:
            raise ImportError(f"sfepy does not load ({error}). Uninstall it, then run: {INSTALL}") from error
    return importlib.import_module("sfepy.base.goptions").goptions


def _configure() -> None:
    """Run `sfepy.config` with an `os` of its own, whose working directory holds an empty configuration.

    Changing the real directory instead would pull it from under other threads.
    """
    package: Any = importlib.util.find_spec("sfepy")
    spec: Any = importlib.util.spec_from_file_location("sfepy.config", Path(package.origin).parent / "config.py")
    config = importlib.util.module_from_spec(spec)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "site_cfg.py").touch()
        own_os = SimpleNamespace(**vars(os) | {"getcwd": lambda: folder, "makedirs": lambda *a, **k: None})

        def importer(name: str, *args: Any) -> Any:
            return own_os if name == "os" else builtins.__import__(name, *args)

        vars(config)["__builtins__"] = vars(builtins) | {"__import__": importer}
        users = sys.modules.pop("site_cfg", None)
        try:
            spec.loader.exec_module(config)
        finally:
            sys.modules.pop("site_cfg", None)
            if users is not None:
                sys.modules["site_cfg"] = users
    vars(config)["os"] = os
    sys.modules["sfepy.config"] = config
    vars(importlib.import_module("sfepy"))["config"] = config
