"""The page's HTTP server, which listens on loopback and requires a secret token in each URL."""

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
# The page may load nothing from other sites, and they may neither embed nor read it.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src 'self' data:; media-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# The largest request body that is accepted, in bytes.
_MAX_REQUEST_BYTES = 100_000
# How often `run` wakes to notice Ctrl-C, and how long it outlasts the reply to /stop, in seconds.
_POLL_SECONDS = 0.2


class ReviewServer:
    """Serves the page and a JSON interface to one review session.

    Parameters
    ----------
    session : ReviewSession
        The session that all tabs share.
    port : int
        The port, which is bound at once. With 0, the system chooses a free one.

    Attributes
    ----------
    address : str
        The URL to open in a browser, including the token.
    """

    def __init__(self, session: ReviewSession, port: int) -> None:
        self._session, self._token = session, secrets.token_urlsafe(24)
        self._finished = threading.Event()
        # A page sends many requests at once, and waitress would warn that they are queued.
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            listener = _listener(port)
        except OSError as error:
            raise AcousticRotError(f"--port {port}: {error.strerror}. Choose another") from error
        self._server: Any = waitress.create_server(
            self._app(), sockets=[listener], max_request_body_size=_MAX_REQUEST_BYTES
        )
        port = listener.getsockname()[1]
        self._hosts = {f"{name}:{port}" for name in (_ADDRESS, "localhost")}
        self.address = f"http://{_ADDRESS}:{port}/?token={self._token}"

    def run(self) -> None:
        """Serve the web page for reviewing sounds, until the person stops the server from it."""
        threading.Thread(target=self._server.run, daemon=True).start()
        # On Windows, a wait without a timeout ignores Ctrl-C.
        while not self._finished.wait(_POLL_SECONDS):
            pass

    def _app(self) -> flask.Flask:
        """Return the Flask application that serves the review web page, its audio and its API.

        Each POST route is named after the method that handles it, as /undo is after `_undo`.
        """
        # Windows' registry may say text/plain, and a browser then refuses these files.
        mimetypes.add_type("text/javascript", ".js")
        mimetypes.add_type("text/css", ".css")
        app = flask.Flask(__name__, static_folder="page", static_url_path="")
        app.before_request(self._check_access)
        app.after_request(_with_headers)
        app.register_error_handler(AcousticRotError, _error_reply)
        app.add_url_rule("/", view_func=self._home)
        app.add_url_rule("/cards/<int:number>.svg", view_func=self._picture)
        app.add_url_rule("/cards/<int:number>.wav", view_func=self._sound)
        app.add_url_rule("/cards/<int:number>.json", view_func=self._playback)
        for view in (self._page, self._answer, self._choose, self._undo, self._state, self._stop):
            app.add_url_rule(f"/{view.__name__.lstrip('_')}", view_func=view, methods=["POST"])
        return app

    def _check_access(self) -> None:
        """Refuse a request with status 403 unless its token, Host and any Origin are our own.

        Another site could otherwise reach the server under its own host name (DNS rebinding), or
        make the person's browser send requests to it (cross-site request forgery).
        """
        headers, token = flask.request.headers, flask.request.args.get("token", "")
        origins = {None, *(f"http://{host}" for host in self._hosts)}
        is_own = headers.get("Host") in self._hosts and headers.get("Origin") in origins
        if not (is_own and hmac.compare_digest(token.encode(), self._token.encode())):
            flask.abort(403, "Open the whole address that `acoustic-rot review` printed.")

    def _home(self) -> str:
        """Return the HTML of the web page on which a person reviews sounds."""
        return flask.render_template("review.html", token=self._token)

    def _page(self) -> dict[str, Any]:
        """Handle POST /page: return the next batch of up to 12 sounds for a person to review.

        The request's "queue" selects them: "conflicts" (conflicting answers), "open" (no verdict
        yet), "class" (of the class "label"), "new" or "unusual" (unlabelled), or "" for the most
        urgent. Its "skipped" lists the ids of the sounds that the person is leaving. If it has
        "words", those are searched for instead.

        The reply has the "queue" and "label" used, and "cards", a dict for each sound with its id,
        file, times, label and answer. `_with_state` adds the review's current state.
        """
        queue, label = _field("queue", str, ""), _field("label", str, "")
        skipped = _card_numbers("skipped")
        if queue not in ("", *QUEUES):
            flask.abort(400)
        if words := _field("words", str, ""):
            return self._with_state(lambda: self._session.search(words))
        return self._with_state(lambda: self._session.page(queue, label, skipped))

    def _answer(self) -> dict[str, Any]:
        """Handle POST /answer: save a person's "verdict" on the shown sound whose id is "card".

        The request may give another class by "name", or by its shortcut digit "key". Its "seen" is
        the fingerprint of the answer last shown, to detect concurrent edits. The reply has the
        review's current state, and "change", the number for /undo or None if nothing changed.
        """
        session, card, key = self._session, _field("card", int, -1), _field("key", int, 0)
        verdict, name = _field("verdict", str, ""), _field("name", str, "")
        seen = _field("seen", str, "") or None

        def work() -> dict[str, Any]:
            chosen = session.class_of_key(key) if key else name
            return {"change": session.answer(card, verdict, chosen, seen)}

        return self._with_state(work)

    def _choose(self) -> dict[str, Any]:
        """Handle POST /choose: settle conflicting answers in the label table.

        The request gives a sound's id "card" and the index "version" of the answer to keep. Or it
        gives a "source", to keep in every conflict the answer from before ("earlier") or after
        ("saved") a spreadsheet saved the table. The reply has the review's current state, and
        "change", the number for /undo or None if nothing changed.
        """
        session, source = self._session, _field("source", str, "")
        one = _field("card", int, -1), _field("version", int, -1), _field("seen", str, "") or None
        return self._with_state(
            lambda: {"change": session.choose_all(source) if source else session.choose(*one)}
        )

    def _undo(self) -> dict[str, Any]:
        """Handle POST /undo: revert an edit of the label table, and return the review's state.

        The request's "change" is the number that /answer or /choose returned for that edit.
        """
        change = _field("change", int, -1)
        return self._with_state(lambda: self._session.undo(change))

    def _state(self) -> dict[str, Any]:
        """Handle POST /state, which browser tabs poll: return the review's current state.

        The reply has "state" (counts and each class's progress), "shown" (current data on the
        sounds that the tab shows), and "notes" (new warnings).
        """
        return self._with_state(dict)

    def _stop(self) -> flask.Response:
        """Handle POST /stop: reply with an empty JSON object, and stop serving shortly after."""
        response = flask.jsonify({})
        response.call_on_close(threading.Timer(_POLL_SECONDS, self._finished.set).start)
        return response

    def _picture(self, number: int) -> flask.Response:
        """Return an SVG response with the spectrogram of the shown sound whose id is `number`."""
        picture = self._session.excerpt(number).picture()
        svg = flask.render_template("excerpt.svg", **picture)
        return flask.Response(svg, mimetype="image/svg+xml")

    def _playback(self, number: int) -> dict[str, Any]:
        """Return the options for slowed playback of the shown sound whose id is `number`.

        "slowdown" is the available factor (1, 5 or 10), and "isSlowed" whether playback should
        start slowed, as for ultrasound. "slowedSpan" is the (start, end) of the part that plays
        when slowed, as fractions of the spectrogram's width.
        """
        excerpt = self._session.excerpt(number)
        slowdown = excerpt.possible_slowdown
        span = excerpt.span_of(excerpt.played_part(slowdown))
        return {"slowdown": slowdown, "isSlowed": excerpt.is_ultrasonic(), "slowedSpan": span}

    def _sound(self, number: int) -> flask.Response:
        """Return a WAV response with the audio of the shown sound whose id is `number`.

        The URL's parameter `slowed` ("true" or "false") says whether to slow it down, which needs a
        sample rate above 48 kHz. Without that parameter, only ultrasound is slowed.
        """
        excerpt, requested = self._session.excerpt(number), flask.request.args.get("slowed")
        is_slowed = excerpt.is_ultrasonic() if requested is None else requested == "true"
        slowdown = excerpt.possible_slowdown if is_slowed else 1
        return flask.send_file(io.BytesIO(excerpt.played_part(slowdown).wav(slowdown)), "audio/wav")

    def _with_state(self, work: Callable[[], dict[str, Any] | None]) -> dict[str, Any]:
        """Run a request's `work` under the review's lock, and return its dict with three more keys.

        "state" has the review's counts and each class's progress, and "shown" the current data on
        the sounds that the browser tab shows. "notes" lists the warnings that the request caused,
        apart from those already in the state.
        """
        shown = _card_numbers("shown")
        with self._session.lock, noted_warnings() as notes:
            reply = (work() or {}) | {"state": (state := self._session.state())}
            reply["shown"] = self._session.cards(shown)
        return reply | {"notes": [note for note in notes if note not in state["notices"]]}


def _listener(port: int) -> socket.socket:
    """Return a socket that listens on this loopback port.

    It is bound here because waitress would let a second server share the port on Windows.
    """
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


def _error_reply(error: AcousticRotError) -> tuple[dict[str, Any], int]:
    """Return the JSON body and the HTTP status 409 that report an error to the browser.

    The body's "error" is the message, and "isChanged" says whether a concurrent edit caused it.
    """
    message = str(error)
    if isinstance(error, BadFileError) and len(error.files) == 1:
        message = f"{Path(error.files[0].file).name}: {error.files[0].cause}"
    return {"error": message, "isChanged": isinstance(error, ChangedElsewhereError)}, 409


def _card_numbers(name: str) -> list[int]:
    """Return the list of ids of shown sounds in the field `name` of the request's JSON body.

    A missing field gives []. Anything but a list of integers aborts with HTTP status 400.
    """
    numbers = _field(name, list, [])
    if not all(type(number) is int for number in numbers):
        flask.abort(400)
    return list(numbers)


def _field(name: str, kind: type, default: Any) -> Any:
    """Return the field `name` of the request's JSON body, or `default` if it is missing.

    The request is aborted with HTTP status 400 unless the value's type is exactly `kind`.
    """
    body = flask.request.get_json()
    if not isinstance(body, dict) or type(value := body.get(name, default)) is not kind:
        flask.abort(400)
    return value


def _with_headers(response: flask.Response) -> flask.Response:
    """Add the security and caching headers to a response, and return it."""
    response.headers.update(_HEADERS)
    return response
