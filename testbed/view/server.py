"""The page's server: on loopback, for its own host names and origin, and only under its token."""

import contextlib
import hmac
import json
import re
import secrets
import socketserver
import sys
import time
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote

from testbed.view.bench import WatchedBench
from testbed.view.reader import Reader

# With any port, since `ssh -L` may give the page another.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
_HEADERS = {
    # BokehJS writes its styles into the page.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_JSON = "application/json"


def _files() -> dict[str, Path]:
    """All that is served from disk, by name. Bokeh's Python is not even imported."""
    bokeh = find_spec("bokeh")
    scripts = Path(bokeh.origin or "").parent / "server" / "static" / "js" if bokeh else None
    if scripts is None or not (scripts / "bokeh.min.js").exists():
        raise ValueError("the viewer needs Bokeh: run pip install bokeh")
    own = {path.name: path for path in (Path(__file__).parent / "static").iterdir() if path.suffix in _TYPES}
    return (
        own | {"": own["page.html"]} | {name: scripts / name for name in ("bokeh.min.js", "bokeh-api.min.js")}
    )


def _labels(logs: Sequence[Path]) -> list[str]:
    """The files' names, with as many folders as tell them apart."""
    depth = 1
    while len({log.parts[-depth:] for log in logs}) < len(set(logs)):
        depth += 1
    return [str(Path(*log.parts[-depth:])) for log in logs]


class Server(socketserver.ThreadingTCPServer):
    """Not an ``HTTPServer``, which asks a name server for its own name."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let two servers share the port
    request_queue_size = 64

    def __init__(self, port: int, benches: Sequence[WatchedBench], reader: Reader) -> None:
        self.benches, self.reader, self.files = benches, reader, _files()
        self._labels = _labels([bench.log for bench in benches])
        self.token = secrets.token_urlsafe(24)
        self.asked_s = time.monotonic()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise OSError(f"port {port}: {error.strerror}; give another --port, or none") from error

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.server_address[1]}/{self.token}/"

    def look_at_benches(self) -> list[dict[str, Any]]:
        rows = zip(self.benches, self._labels, self.reader.summaries, strict=True)
        return [
            {"path": str(bench.log), "label": label, **summary, "bench": bench.news(summary)}
            for bench, label, summary in rows
        ]


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """Nothing, since each line would hold the token."""

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # the page was closed
            super().handle()

    def _reply(self, status: HTTPStatus, body: bytes | str = b"", kind: str = "text/plain") -> None:
        body = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _refusal(self, token: str) -> str | None:
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
            return "The viewer answers only as 127.0.0.1 or localhost. From another computer, use ssh -L."
        if any(
            origin.lower() != f"http://{hosts[0].lower()}" for origin in self.headers.get_all("Origin", [])
        ):
            return "The viewer answers only its own page."
        if not hmac.compare_digest(token.encode(), self.server.token.encode()):
            return "The token is missing or wrong. Open the whole address that the viewer printed."
        return None

    def _admit(self) -> tuple[str, str] | None:
        """The name and the query of a request that may be answered."""
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        if refusal := self._refusal(token):
            self._reply(HTTPStatus.FORBIDDEN, refusal)
            return None
        if not slash:  # the page's own addresses are relative to the folder
            self.send_response(HTTPStatus.FOUND)
            self.send_header("Location", f"/{token}/")
            self.end_headers()
            return None
        self.server.asked_s = time.monotonic()
        return name, query

    def do_GET(self) -> None:
        if not (admitted := self._admit()):
            return
        name, query = admitted
        if name == "news":
            news = {"logs": self.server.look_at_benches(), "failure": self.server.reader.failure}
            self._reply(HTTPStatus.OK, json.dumps(news), _JSON)
        elif name == "ask":
            answer = self.server.reader.ask(unquote(query))
            self._reply(HTTPStatus.OK if answer else HTTPStatus.ACCEPTED, answer or b"{}", _JSON)
        elif path := self.server.files.get(name):
            self._reply(HTTPStatus.OK, path.read_bytes(), _TYPES[path.suffix])
        else:
            self._reply(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        """Stop is the only thing that the page can do."""
        if not (admitted := self._admit()):
            return
        name, query = admitted[0], parse_qs(admitted[1])
        benches = {str(number): bench for number, bench in enumerate(self.server.benches)}
        if name == "stop" and (bench := benches.get(query.get("log", [""])[0])):
            self._reply(HTTPStatus.OK, json.dumps(bench.stop(also=query.get("also", []))), _JSON)
        else:
            self._reply(HTTPStatus.NOT_FOUND, "There is no such action.")
