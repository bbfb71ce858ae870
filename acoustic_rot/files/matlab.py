"""Text for level 5 .mat files. SciPy writes UTF-8, whose length Octave miscounts."""

import struct
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def text_variable(name: str, value: str | Sequence[str]) -> bytes:
    """A string, or a column of cells with one each, to append to a file in native byte order."""
    if not isinstance(value, str):
        cells = b"".join(text_variable("", text) for text in value)
        return _matrix(name, _CELL, (len(value), 1), cells)
    text = value.encode("utf-8", "replace").decode()
    # In the narrowest encoding with one unit for each character, on whose count all readers agree.
    kind, codec = (_UTF16, "utf-16") if max(text, default="") <= "\uffff" else (_UTF32, "utf-32")
    units = text.encode(codec).removeprefix("".encode(codec))  # without the byte-order mark
    return _matrix(name, _CHAR, (min(1, len(text)), len(text)), _element(kind, units))


def _matrix(name: str, kind: int, shape: tuple[int, int], content: bytes) -> bytes:
    flags, size = (
        _element(_UINT32, struct.pack("=2I", kind, 0)),
        _element(_INT32, struct.pack("=2i", *shape)),
    )
    return _element(_MATRIX, flags + size + _element(_INT8, name.encode()) + content)


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=2I", kind, len(content)) + content + bytes(-len(content) % 8)
