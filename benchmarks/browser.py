"""Headless Chromium on the page of `keras-minn explore`, for its benchmark and its tests."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from keras_minn.explore.explorer import Explorer
from keras_minn.explore.server import Server, page_files

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# WebGL in software where there is no graphics card, and no traffic of the browser's own.
_FLAGS = "enable-unsafe-swiftshader disable-background-networking disable-component-update disable-sync disable-quic"


@contextmanager
def serving(folder: Path) -> Iterator[Server]:
    with Server(Explorer(folder), page_files()) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[f"--{flag}" for flag in _FLAGS.split()])


def settle(page: Any) -> None:
    """Wait until the page shows what its controls ask for."""
    page.wait_for_selector(
        "body[aria-busy=false]:not(:has(figure:not([hidden]) .draft))", state="attached", timeout=120_000
    )
