"""The local server: who may ask, what can be asked, and the end of work that nobody waits for."""

import asyncio
import errno
import gc
import json
import mimetypes
import os
import secrets
import socket
import threading
import traceback
import webbrowser
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from epijax._errors import EpijaxError
from epijax.explorer import diagrams, exports, maps, models, points
from epijax.explorer.views import Opening, View
from epijax.kernels.waiting import Cancelled, cancelled_by, is_compiling, progress_shown, stop_if_cancelled
from epijax.models.formats.toml_files import MAX_BYTES

_LOOPBACK = "127.0.0.1"
_USUAL_PORT = 8765
_MOST_AT_ONCE = 4  # Cancelled work may be held up in a compiler, and must not hold up the next.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_ANSWERS: dict[str, Callable[[View], Any]] = {
    "model": models.described, "start": models.start_at, "axes": models.first_axes,
    "map": maps.picture, "curves": maps.curves, "r0_line": maps.r0_line,
    "portrait": points.portrait, "course": points.course, "basins": points.basins,
    "diagram": diagrams.diagram, "sensitivities": diagrams.sensitivities,
    "export": exports.exported,
}  # fmt: skip


def serve(opening: Opening, port: int | None, open_browser: bool) -> None:
    """Until Ctrl-C, which ends the process."""
    listener, token = _listening(port), secrets.token_urlsafe(24)
    address = f"http://{_LOOPBACK}:{listener.getsockname()[1]}/?token={token}"
    server = _Server(uvicorn.Config(_application(opening, token), log_level="error", lifespan="off", ws="none"))
    gc.freeze()  # Else each full collection holds up an answer while it walks through all that was imported.
    print(address, flush=True)
    if open_browser:
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
    with progress_shown(False):
        server.run([listener])


class _Server(uvicorn.Server):
    def handle_exit(self, sig: int, frame: Any) -> None:
        os._exit(0)  # Python would wait for the threads that compile, and there is nothing to save.


def _listening(port: int | None) -> socket.socket:
    """Without a port, the usual one if it is free, and else any."""
    if port is not None and not 0 <= port <= 65535:
        raise EpijaxError(f"The port must be from 0 to 65535, not {port}.")
    try:
        listener = socket.create_server((_LOOPBACK, _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listening(0)
        cause = (
            "is in use" if error.errno == errno.EADDRINUSE else f"cannot be opened ({os.strerror(error.errno or 0)})"
        )
        raise EpijaxError(f"Port {port} {cause}. Choose another with --port, or leave that out.") from None
    # Else the end of an answer may wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Guard:
    """The token is in the query of the page, and at the head of every other path. Cookies would reach other ports."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope)
        await (PlainTextResponse(refusal, 403) if refusal else self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> str:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        # Any port, since a tunnel may have another.
        if host.rstrip("0123456789").removesuffix(":") not in (_LOOPBACK, "localhost", "[::1]") and host != _LOOPBACK:
            return "The explorer answers only as 127.0.0.1 or localhost."
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return "The explorer answers only its own page."
        given = scope["path"].lstrip("/").partition("/")[0] or Request(scope).query_params.get("token", "")
        if not secrets.compare_digest(given.encode(errors="replace"), self._token.encode()):
            return "Open the whole address that epijax explore printed, with its token. Each run has a new one."
        return ""


def _application(opening: Opening, token: str) -> Starlette:
    # Python takes these from Windows' registry, where they may be plain text, which a browser refuses.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    page = (files(__package__) / "index.html").read_text("utf-8").replace("{token}", token)
    turns = threading.Semaphore(_MOST_AT_ONCE)

    def work(name: str, body: bytes, cancel: threading.Event) -> Response:
        with turns, cancelled_by(cancel):
            return _response(name, body, opening)

    async def answer(request: Request) -> Response:
        if (name := request.path_params["name"]) not in _ANSWERS:
            return JSONResponse({"error": "There is no such request."}, 404)
        body, cancel = bytearray(), threading.Event()
        try:
            async for part in request.stream():
                if len(body := body + part) > MAX_BYTES:
                    return JSONResponse({"error": f"The request is larger than {MAX_BYTES:,} bytes."}, 413)
        except ClientDisconnect:
            return Response(status_code=204)
        hung_up = asyncio.ensure_future(request.receive())
        hung_up.add_done_callback(lambda _: cancel.set())
        try:
            return await asyncio.to_thread(work, name, bytes(body), cancel)
        finally:
            hung_up.cancel()

    inner = [
        Route("/opening", lambda request: JSONResponse(models.choices(opening))),
        Route("/status", lambda request: JSONResponse({"compiling": is_compiling()})),
        Route("/plotly.js", lambda request: FileResponse(str(files("plotly") / "package_data" / "plotly.min.js"))),
        Mount("/static", StaticFiles(packages=[(str(__package__), "static")])),
        Route("/{name}", answer, methods=["POST"]),
    ]
    routes = [Route("/", lambda request: HTMLResponse(page)), Mount(f"/{token}", routes=inner)]
    return Starlette(routes=routes, middleware=[Middleware(_Guard, token)])


def _response(name: str, body: bytes, opening: Opening) -> Response:
    try:
        stop_if_cancelled()
        try:
            fields = json.loads(body)
        except (ValueError, RecursionError):
            raise EpijaxError("The request is not JSON.") from None
        found = _ANSWERS[name](View(fields, opening))
        return (
            Response(found, media_type="application/octet-stream") if isinstance(found, bytes) else JSONResponse(found)
        )
    except Cancelled:
        return Response(status_code=204)
    except EpijaxError as error:
        return JSONResponse({"error": str(error).encode(errors="replace").decode()}, 400)
    except Exception as error:
        traceback.print_exc()
        return JSONResponse({"error": f"A fault in epijax: {error!r:.300}"}, 500)
