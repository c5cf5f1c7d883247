"""``keras-minn explore``: a result folder's surrogate in the browser."""

import threading
import webbrowser
from argparse import Namespace
from contextlib import suppress

from ..explore.explorer import Explorer
from ..explore.question import Question
from ..explore.server import Server, page_files
from ._shared import printable, start_tensorflow


def execute(args: Namespace) -> None:
    files = page_files()
    explorer = Explorer(args.folder, start_tensorflow)
    # A damaged folder is then reported here, and the kernels are loaded before the page asks.
    explorer.frame(Question.parse('{"beside": "band"}', explorer.outline))
    with Server(explorer, files, args.port) as server, suppress(KeyboardInterrupt):
        print(printable(f"{args.folder} is at {server.url} until you press Ctrl-C"), flush=True)
        if not args.no_browser:  # some browsers return only when they close
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()
