"""Serve the page to this machine alone. Each address is listed here; none is turned into a file's name."""

import json
import re
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from .explorer import Explorer
from .question import Question

_LOOPBACK = "127.0.0.1"
# A site that points its own name at this machine sends that name. Any port will do, as a tunnel may have another.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    # plotly.js writes its own styles, and saves a picture through a blob.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Files = dict[str, tuple[str, bytes]]  # the type and the contents, by address


def page_files() -> Files:
    """The page, its style and its scripts."""
    here = Path(__file__).parent
    spec = find_spec("plotly")
    library = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    if library is None or not library.is_file():
        raise ImportError('The page is drawn by plotly, which is not installed. Run: pip install "plotly>=7"')
    files = {
        "/": ("text/html", here / "page.html"),
        "/page.css": ("text/css", here / "page.css"),
        "/page.js": ("text/javascript", here / "page.js"),
        "/plotly.js": ("text/javascript", library),
    }
    return {address: (f"{kind}; charset=utf-8", path.read_bytes()) for address, (kind, path) in files.items()}


class Server(ThreadingHTTPServer):
    """It listens from the start, on `port` or else on a free one, and answers once `serve_forever` is called."""

    allow_reuse_address = sys.platform != "win32"  # where it would let two servers share a port

    def __init__(self, explorer: Explorer, files: Files, port: int = 0) -> None:
        self.explorer = explorer
        self.files = files
        self.lock = threading.Lock()
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise OSError(f"cannot listen on port {port} ({error.strerror}); choose another with --port") from error
        self.url = f"http://{_LOOPBACK}:{self.server_port}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True  # or a small answer waits 40 ms for the acknowledgement of its headers

    def do_GET(self) -> None:
        address, _, query = self.path.partition("?")
        if not self._may_ask(address):
            self._refuse(HTTPStatus.FORBIDDEN, f"Only the page at {self.server.url} may ask. Open that address.")
        elif address in self.server.files:
            self._send(*self.server.files[address])
        elif address in ("/outline", "/frame", "/prediction.vtu"):
            try:
                with self.server.lock:
                    answer = self._answer(address, parse_qs(query).get("q", ["{}"])[0])
            except (ValueError, OSError, MemoryError) as error:
                self._refuse(HTTPStatus.BAD_REQUEST, str(error) or type(error).__name__)
            else:
                self._send(*answer)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, f"There is no such page. Open {self.server.url}")

    def log_message(self, *_: Any, **__: Any) -> None:
        pass

    def _may_ask(self, address: str) -> bool:
        """Whether the request names this machine and comes from the page. Another site may only link to the page."""
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
            return False
        return address == "/" or self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")

    def _answer(self, address: str, text: str) -> tuple[str, bytes]:
        explorer = self.server.explorer
        question = Question.parse(text, explorer.outline)
        if address == "/prediction.vtu":
            return "application/octet-stream", explorer.vtu(question)
        answer = explorer.outline if address == "/outline" else explorer.frame(question)
        return "application/json", json.dumps(answer, allow_nan=False).encode()

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self._send("text/plain; charset=utf-8", message.encode(errors="replace"), status)

    def _send(self, kind: str, body: bytes, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
