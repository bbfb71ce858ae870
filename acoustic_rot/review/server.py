"""The page's server. It listens on loopback, and answers only those who know its token."""

import hmac
import io
import logging
import secrets
import threading
import warnings
from collections.abc import Callable
from typing import Any

import flask
import waitress

from acoustic_rot.errors import AcousticRotError, AcousticRotWarning
from acoustic_rot.review.desk import Desk
from acoustic_rot.review.excerpt import Excerpt, excerpt_of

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

    def __init__(self, desk: Desk, port: int) -> None:
        self._desk, self._token = desk, secrets.token_urlsafe(24)
        self._finished = threading.Event()
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a page asks for much at once
        try:
            self._server: Any = waitress.create_server(
                self._app(), host=_ADDRESS, port=port, max_request_body_size=_MOST_BYTES
            )
        except OSError as error:
            raise AcousticRotError(f"--port {port}: {error.strerror}. Choose another") from error
        port = self._server.effective_port
        self._hosts = {f"{name}:{port}" for name in (_ADDRESS, "localhost")}
        self.address = f"http://{_ADDRESS}:{port}/?token={self._token}"

    def run(self) -> None:
        """Until the person has finished."""
        threading.Thread(target=self._server.run, daemon=True).start()
        while not self._finished.wait(_POLL_SECONDS):  # on Windows, an endless wait ignores Ctrl-C
            pass

    def _app(self) -> flask.Flask:
        app = flask.Flask(__name__, static_folder="page", static_url_path="")
        app.before_request(self._guard)
        app.after_request(_with_headers)
        app.register_error_handler(AcousticRotError, lambda error: ({"error": str(error)}, 409))
        app.add_url_rule("/", view_func=self._home)
        app.add_url_rule("/cards/<int:number>.svg", view_func=self._picture)
        app.add_url_rule("/cards/<int:number>.wav", view_func=self._sound)
        for view in (self._page, self._answer, self._state, self._stop):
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
        queue, label = _field("queue", str, ""), _field("label", str, "")
        passed = _field("passed", list, [])
        if queue not in ("", "open", "class", "new") or not all(type(n) is int for n in passed):
            flask.abort(400)
        return self._with_state(lambda: self._desk.page(queue, label, passed))

    def _answer(self) -> dict[str, Any]:
        answer = _field("card", int, -1), _field("verdict", str, ""), _field("name", str, "")
        return self._with_state(lambda: self._desk.answer(*answer))

    def _state(self) -> dict[str, Any]:
        return self._with_state(dict)

    def _stop(self) -> flask.Response:
        response = flask.jsonify({})
        response.call_on_close(threading.Timer(_POLL_SECONDS, self._finished.set).start)
        return response

    def _picture(self, number: int) -> flask.Response:
        try:
            picture = self._excerpt(number).picture()
        except AcousticRotError as error:
            picture = {"fault": str(error).rpartition(": ")[2]}
        return flask.Response(
            flask.render_template("excerpt.svg", **picture), mimetype="image/svg+xml"
        )

    def _sound(self, number: int) -> flask.Response:
        return flask.send_file(io.BytesIO(self._excerpt(number).wav()), "audio/wav")

    def _excerpt(self, number: int) -> Excerpt:
        row = self._desk.row(number)
        return excerpt_of(row.path, row.start, row.end)

    def _with_state(self, work: Callable[[], dict[str, Any] | None]) -> dict[str, Any]:
        """One at a time. Warnings go to the page, where the person is looking."""
        with self._desk.lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AcousticRotWarning)
            answer = (work() or {}) | {"state": self._desk.state()}
        notes = [
            str(each.message) for each in caught if issubclass(each.category, AcousticRotWarning)
        ]
        return answer | {"notes": list(dict.fromkeys(notes))}


def _field(name: str, kind: type, default: Any) -> Any:
    body = flask.request.get_json()
    if not isinstance(body, dict) or type(value := body.get(name, default)) is not kind:
        flask.abort(400)
    return value


def _with_headers(response: flask.Response) -> flask.Response:
    response.headers.update(_HEADERS)
    return response
