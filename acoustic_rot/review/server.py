"""The page's server. It listens on loopback, and answers only those who know its token."""

import hmac
import io
import logging
import mimetypes
import secrets
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flask
import waitress

from acoustic_rot.errors import AcousticRotError, BadFileError, noted_warnings
from acoustic_rot.review.queues import QUEUES
from acoustic_rot.review.session import ChangedElsewhereError, ReviewSession

_ADDRESS = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src 'self' data:; media-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MOST_BYTES = 100_000
_POLL_SECONDS = 0.2


class Server:
    """Port 0 is any that is free."""

    def __init__(self, session: ReviewSession, port: int) -> None:
        self._session, self._token = session, secrets.token_urlsafe(24)
        self._finished = threading.Event()
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a page asks for much at once
        try:
            listener = _listener(port)
        except OSError as error:
            raise AcousticRotError(f"--port {port}: {error.strerror}. Choose another") from error
        self._server: Any = waitress.create_server(
            self._app(), sockets=[listener], max_request_body_size=_MOST_BYTES
        )
        port = listener.getsockname()[1]
        self._hosts = {f"{name}:{port}" for name in (_ADDRESS, "localhost")}
        self.address = f"http://{_ADDRESS}:{port}/?token={self._token}"

    def run(self) -> None:
        """Until the person has finished."""
        threading.Thread(target=self._server.run, daemon=True).start()
        while not self._finished.wait(_POLL_SECONDS):  # on Windows, an endless wait ignores Ctrl-C
            pass

    def _app(self) -> flask.Flask:
        # Windows' registry may say text/plain, and a browser then refuses these files.
        mimetypes.add_type("text/javascript", ".js")
        mimetypes.add_type("text/css", ".css")
        app = flask.Flask(__name__, static_folder="page", static_url_path="")
        app.before_request(self._guard)
        app.after_request(_with_headers)
        app.register_error_handler(AcousticRotError, _refusal)
        app.add_url_rule("/", view_func=self._home)
        app.add_url_rule("/cards/<int:number>.svg", view_func=self._picture)
        app.add_url_rule("/cards/<int:number>.wav", view_func=self._sound)
        app.add_url_rule("/cards/<int:number>.json", view_func=self._playback)
        for view in (self._page, self._answer, self._choose, self._undo, self._state, self._stop):
            app.add_url_rule(f"/{view.__name__.lstrip('_')}", view_func=view, methods=["POST"])
        return app

    def _guard(self) -> None:
        """Another site could reach this one under its own name, or send it the person's browser."""
        headers, token = flask.request.headers, flask.request.args.get("token", "")
        origins = {None, *(f"http://{host}" for host in self._hosts)}
        is_own = headers.get("Host") in self._hosts and headers.get("Origin") in origins
        if not (is_own and hmac.compare_digest(token.encode(), self._token.encode())):
            flask.abort(403, "Open the whole address that `acoustic-rot review` printed.")

    def _home(self) -> str:
        return flask.render_template("review.html", token=self._token)

    def _page(self) -> dict[str, Any]:
        queue, label, passed = _field("queue", str, ""), _field("label", str, ""), _cards("passed")
        if queue not in ("", *QUEUES):
            flask.abort(400)
        return self._with_state(lambda: self._session.page(queue, label, passed))

    def _answer(self) -> dict[str, Any]:
        session, card, seen = (
            self._session,
            _field("card", int, -1),
            _field("seen", str, "") or None,
        )
        verdict, name, key = (
            _field("verdict", str, ""),
            _field("name", str, ""),
            _field("key", int, 0),
        )

        def work() -> dict[str, Any]:
            chosen = session.class_of_key(key) if key else name
            return {"change": session.answer(card, verdict, chosen, seen)}

        return self._with_state(work)

    def _choose(self) -> dict[str, Any]:
        """Settle one card's conflict or, given a source, all conflicts."""
        session, source = self._session, _field("source", str, "")
        one = _field("card", int, -1), _field("version", int, -1), _field("seen", str, "") or None
        return self._with_state(
            lambda: {"change": session.choose_all(source) if source else session.choose(*one)}
        )

    def _undo(self) -> dict[str, Any]:
        change = _field("change", int, -1)
        return self._with_state(lambda: self._session.undo(change))

    def _state(self) -> dict[str, Any]:
        return self._with_state(dict)

    def _stop(self) -> flask.Response:
        response = flask.jsonify({})
        response.call_on_close(threading.Timer(_POLL_SECONDS, self._finished.set).start)
        return response

    def _picture(self, number: int) -> flask.Response:
        picture = self._session.excerpt(number).picture()
        return flask.Response(
            flask.render_template("excerpt.svg", **picture), mimetype="image/svg+xml"
        )

    def _playback(self, number: int) -> dict[str, Any]:
        """Say how far the sound can be slowed down, whether it needs that, and what part plays."""
        excerpt = self._session.excerpt(number)
        slowdown = excerpt.possible_slowdown
        span = excerpt.span_of(excerpt.played(slowdown))
        return {"slowdown": slowdown, "isSlowed": excerpt.is_ultrasonic(), "slowedSpan": span}

    def _sound(self, number: int) -> flask.Response:
        excerpt, wish = self._session.excerpt(number), flask.request.args.get("slowed")
        is_slowed = excerpt.is_ultrasonic() if wish is None else wish == "true"
        slowdown = excerpt.possible_slowdown if is_slowed else 1
        return flask.send_file(io.BytesIO(excerpt.played(slowdown).wav(slowdown)), "audio/wav")

    def _with_state(self, work: Callable[[], dict[str, Any] | None]) -> dict[str, Any]:
        """Do one request at a time, and add the state, the tab's cards and any warnings."""
        shown = _cards("shown")
        with self._session.lock, noted_warnings() as notes:
            answer = (work() or {}) | {"state": (state := self._session.state())}
            answer["shown"] = self._session.cards(shown)
        return answer | {"notes": [note for note in notes if note not in state["notices"]]}


def _listener(port: int) -> socket.socket:
    """Bind the port here, since waitress would let a second server share it on Windows."""
    listener = socket.socket()
    try:
        option = getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR)
        listener.setsockopt(socket.SOL_SOCKET, option, 1)
        listener.bind((_ADDRESS, port))
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener


def _refusal(error: AcousticRotError) -> tuple[dict[str, Any], int]:
    message = str(error)
    if isinstance(error, BadFileError) and len(error.files) == 1:
        message = f"{Path(error.files[0].file).name}: {error.files[0].cause}"
    return {"error": message, "isChanged": isinstance(error, ChangedElsewhereError)}, 409


def _cards(name: str) -> list[int]:
    numbers = _field(name, list, [])
    if not all(type(number) is int for number in numbers):
        flask.abort(400)
    return list(numbers)


def _field(name: str, kind: type, default: Any) -> Any:
    body = flask.request.get_json()
    if not isinstance(body, dict) or type(value := body.get(name, default)) is not kind:
        flask.abort(400)
    return value


def _with_headers(response: flask.Response) -> flask.Response:
    response.headers.update(_HEADERS)
    return response
