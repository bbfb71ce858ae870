"""Downloading one large file over a connection that may break, from a server that may be busy."""

import hashlib
import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path

import requests

from acoustic_rot.datasets.fetch.catalogue import Archive
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.util.version import __version__

# Zenodo throttles the libraries' own names. Ranges count the stored bytes, so no compression.
_HEADERS = {"User-Agent": f"acoustic-rot/{__version__}", "Accept-Encoding": "identity"}
_TIMEOUT_SECONDS = 60
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 900
_BLOCK_BYTES = 1 << 16
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def download(archive: Archive, path: Path, retries: int, advance: Callable[[float], None]) -> None:
    """Complete the file at `path`. A try that gets further than any before it is not counted."""
    failures, furthest = 0, _size(path)
    advance(furthest)
    while True:
        try:
            _append_rest(archive, path, advance)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
            if digest.hexdigest() == archive.md5:
                return
            advance(-_size(path))
            path.unlink()
            cause, pause, furthest = "its checksum is wrong", None, archive.size
        except requests.RequestException as error:
            cause, pause = str(error), _pause_asked(error.response, archive)
        failures = 1 if _size(path) > furthest else failures + 1
        furthest = max(furthest, _size(path))
        if failures > retries:
            raise AcousticRotError(
                f"{archive.url}: could not be downloaded in {retries + 1} tries: {cause}. "
                "Run the command again; it goes on from here."
            )
        if pause:
            warn(f"{archive.url}: the server is busy, and asks us to wait {pause:.0f} seconds")
        time.sleep(pause or _FIRST_PAUSE_SECONDS * 2 ** (failures - 1))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _append_rest(archive: Archive, path: Path, advance: Callable[[float], None]) -> None:
    if (held := _size(path)) >= archive.size:
        return
    headers = _HEADERS | ({"Range": f"bytes={held}-"} if held else {})
    with requests.get(archive.url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as reply:
        if reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # the server's file is shorter than ours, which the checksum will show
        reply.raise_for_status()
        resumes = reply.headers.get("Content-Range", "").startswith(f"bytes {held}-")
        advance(0 if resumes else -held)
        with path.open("ab" if resumes else "wb") as file:
            for block in reply.iter_content(_BLOCK_BYTES):
                advance(file.write(block))
                if file.tell() > archive.size:
                    return
    if _size(path) < archive.size:
        raise requests.ConnectionError("the connection ended early")


def _pause_asked(reply: requests.Response | None, archive: Archive) -> float | None:
    """Raises if trying again would be useless, or too long a wait."""
    if reply is None:
        return None
    if reply.status_code < HTTPStatus.INTERNAL_SERVER_ERROR and reply.status_code not in _PASSING:
        raise AcousticRotError(
            f"{archive.url}: could not be downloaded: {reply.status_code} {reply.reason}"
        )
    asked = reply.headers.get("Retry-After", "").strip()
    try:
        pause = (
            int(asked)
            if asked.isdecimal()
            else parsedate_to_datetime(asked).timestamp() - time.time()
        )
    except ValueError:
        return None
    if pause > _LONGEST_PAUSE_SECONDS:
        raise AcousticRotError(
            f"{archive.url}: the server asks us to wait {pause / 60:.0f} minutes. Run the command "
            "again then; it goes on from here."
        )
    return pause if pause > 0 else None
