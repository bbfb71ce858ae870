"""Downloading one large file over a connection that may break, from a server that may be busy."""

import hashlib
import re
import time
from collections.abc import Callable
from pathlib import Path

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from acoustic_rot.datasets.fetch.catalogue import Archive
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.util.version import __version__

# Zenodo throttles the libraries' own names. Ranges count the stored bytes, so no compression.
_HEADERS = {"User-Agent": f"acoustic-rot/{__version__}", "Accept-Encoding": "identity"}
_TIMEOUT_SECONDS = 60
_LONGEST_PAUSE_MINUTES = 15
_BLOCK_BYTES = 1 << 16
_RETRY = Retry(status_forcelist={408, 429, *range(500, 600)}, backoff_factor=2)


def download(archive: Archive, path: Path, retries: int, advance: Callable[[float], None]) -> None:
    """Complete the file at `path`. Only a wrong checksum discards what it holds."""
    for _ in range(retries + 1):
        path.touch()
        advance(path.stat().st_size)
        _complete(archive, path, retries, advance)
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if digest.hexdigest() == archive.md5:
            return
        advance(-path.stat().st_size)
        path.unlink()
    raise AcousticRotError(f"{archive.url}: could not be downloaded: its checksum is always wrong")


def _complete(archive: Archive, path: Path, retries: int, advance: Callable[[float], None]) -> None:
    tries = _RETRY
    while (held := path.stat().st_size) < archive.size:
        try:
            _append_rest(archive, path, held, advance)
        except (requests.RequestException, ValueError) as error:  # or a malformed redirect
            tries = _RETRY if path.stat().st_size > held else tries
            reply = getattr(error, "response", None)
            failed = f"{archive.url}: could not be downloaded: {error}."
            if reply is not None and not tries.is_retry("GET", reply.status_code):
                raise AcousticRotError(failed) from error
            if len(tries.history) >= retries:
                raise AcousticRotError(f"{failed} A rerun goes on from here.") from error
            tries = tries.increment()
            time.sleep(_pause_asked(reply, archive) or tries.get_backoff_time())


def _append_rest(archive: Archive, path: Path, held: int, advance: Callable[[float], None]) -> None:
    headers = _HEADERS | {"Range": f"bytes={held}-"}
    with requests.get(archive.url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as reply:
        reply.raise_for_status()
        part = re.match(r"bytes (\d+)-", reply.headers.get("Content-Range", ""))
        position = int(part[1]) if part else 0
        length = int(reply.headers.get("Content-Length", archive.size))
        if position > held or (not part and length != archive.size):
            raise ValueError("the server sent something else")
        with path.open("ab") as file:
            for block in reply.iter_content(_BLOCK_BYTES):
                advance(file.write(block[max(held - position, 0) :]))
                position += len(block)
                if position > archive.size:
                    break
            # A page that declares no length shows only by its size that it is not the archive.
            if position > archive.size or (not part and position < archive.size):
                advance(held - file.tell())
                file.truncate(held)
    if position != archive.size:
        raise ValueError("the server sent too much or too little")


def _pause_asked(reply: requests.Response | None, archive: Archive) -> float:
    asked = "" if reply is None else reply.headers.get("Retry-After", "")
    try:
        pause = _RETRY.parse_retry_after(asked)
    except (InvalidHeader, ValueError, OverflowError):
        return 0
    busy = f"{archive.url}: the server is busy, and asks us to wait"
    if pause > 60 * _LONGEST_PAUSE_MINUTES:
        raise AcousticRotError(f"{busy} too long (Retry-After: {asked}). Run it again then.")
    if pause:
        warn(f"{busy} {pause:.0f} seconds")
    return pause
