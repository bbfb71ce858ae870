"""Normalize the spelling of labels, in the same way for every command and the review page."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import combinations

# These are the soft hyphen, zero-width space, direction marks, word joiner and byte order mark. The
# zero-width joiner and non-joiner are kept, since Persian and the Indic scripts spell with them.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
# These are the no-break space and the other Unicode spaces that look like a plain one.
_OTHER_SPACE = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")


def normalized(label: str, *, is_quoted: bool = False) -> str:
    """Return the label without the differences in spelling that are invisible on screen.

    Accents are composed (Unicode's NFC), invisible characters are dropped, and spaces of any kind
    and number become one plain space, or none at the ends. Case and punctuation stay. A name that
    `is_quoted`, as in a JSON list, keeps the number of its spaces.

    >>> normalized(" Mo\\u0308nchs\\u00a0 grasmu\\u0308cke\\u200b")
    'Mönchs grasmücke'
    """
    if not label.isascii():
        label = unicodedata.normalize("NFC", _OTHER_SPACE.sub(" ", _INVISIBLE.sub("", label)))
    return label if is_quoted else " ".join(filter(None, label.split(" ")))


def as_spelled_in(classes: Collection[str], label: str) -> str:
    """Return the class that equals a label after normalization, or else the label itself.

    A model keeps its classes as they were spelled when it was trained, which may not be normalized.
    """
    if not isinstance(label, str) or label in classes:
        return label
    return next((each for each in sorted(classes) if normalized(each) == normalized(label)), label)


def look_alike_warnings(labels: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """Return a warning for each pair of labels that are probably two spellings of one class.

    Such labels differ only in case, spaces, hyphens, underscores, final full stops or Unicode form.
    The `known` labels are compared with `labels`, but not with each other.
    """
    known = set(known)
    spellings: dict[str, list[str]] = {}
    for label in sorted(known.union(labels)):
        words = re.findall(r"[^\s_-]+", unicodedata.normalize("NFKC", normalized(label)).casefold())
        spellings.setdefault(" ".join(words).rstrip(".") or label, []).append(label)
    return [
        f"the labels {first!r} and {second!r} count as two classes"
        for alike in spellings.values()
        for first, second in combinations(alike, 2)
        if not known.issuperset((first, second))
    ]
