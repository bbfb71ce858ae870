"""Reading text as Windows, spreadsheets and editors save it."""

import codecs
import re
from pathlib import Path

from acoustic_rot.errors import AcousticRotError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOST_BYTES = 200_000_000
_START_BYTES = 8192


class UnknownEncodingError(AcousticRotError):
    """The file is in a legacy code page, and nothing in it says which."""


def read_text(path: Path, code_page: str | None = None) -> str:
    """The file's text with `\\n` line ends. `code_page` is used if the file is not Unicode."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise AcousticRotError(
                f"{path}: is over {_MOST_BYTES // 10**6} MB, too large for a list"
            )
        data = path.read_bytes()
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be read: {error.strerror}") from error
    return decoded_text(path, data, code_page)


def decoded_text(path: Path, data: bytes, code_page: str | None = None) -> str:
    """Return what `read_text` would, from bytes that were read from `path`."""
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise AcousticRotError(f"{path}: is not text, or is damaged {encoding}") from error
        text = _decode_legacy(path, data, code_page, error.start)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise AcousticRotError(f"{path}, line {line}: is not text, or is damaged: holds a NUL byte")
    return _with_plain_line_ends(text)


def read_start(path: Path) -> str:
    """The first lines, however damaged: enough to tell what kind of file it is."""
    with path.open("rb") as file:
        data = file.read(_START_BYTES)
    text = _with_plain_line_ends(data.decode(_unicode_encoding(data), "replace").replace("\0", ""))
    return text if len(data) < _START_BYTES else text.rpartition("\n")[0] or text


def _with_plain_line_ends(text: str) -> str:
    return re.sub(r"\r\r\n|\r\n?", "\n", text).strip("\ufeff\x1a")


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode_legacy(path: Path, data: bytes, code_page: str | None, first_bad: int) -> str:
    if code_page is None:
        line = data.count(b"\n", 0, first_bad) + 1
        raise UnknownEncodingError(
            f"{path}, line {line}: is not UTF-8 (byte 0x{data[first_bad]:02x}), and its code page "
            "cannot be told. Save it as UTF-8, or name the code page, as in --encoding cp1252."
        )
    try:
        return data.decode(code_page)
    except (LookupError, UnicodeDecodeError) as error:
        raise UnknownEncodingError(f"{path}: cannot be read as {code_page}: {error}") from error
