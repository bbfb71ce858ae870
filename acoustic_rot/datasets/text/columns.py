"""The one vocabulary of headings: which role a column of a given name has."""

import re
import unicodedata
from collections.abc import Collection

# Each role's headings, the preferred first.
_HEADINGS = {
    "file": """file filename filepath path beginpath beginfile audiofile audiofilename audiopath
        filenameaudio slicefilename infile audio clip fname segmentid name""",
    "label": """label labels primarylabel scenelabel eventlabel eventlabels annotation category
        class scene classname species speciesname commonname scientificname speciescode speciesid
        calltype type tags""",
    "fold": "fold",
    "group": "group recording identifier srcfile recordingid fsid",
    "device": "device deviceid",
    "annotator": """annotatorid annotator annotatorname annotatedby raterid rater workerid labeler
        labeller labeledby labelledby reviewer observer listener coder userid user""",
}
# Among an editor's markers, these hold the label and not the file.
MARKER_NAMES = ("name", "clip")
# A detector rates its rows under one of these.
RATINGS = ("probability", "score", "confidence", "detprob")
_RANKS = {
    role: {word: rank for rank, word in enumerate(words.split())}
    for role, words in _HEADINGS.items()
}
_TIME = re.compile(
    r"(?:event|segment|clip|call|time|t)?"
    r"(?:(?P<start>onset|start|begin|from|[tx]min|t0)|(?P<end>offset|end|stop|to|[tx]max|t1)"
    r"|(?P<duration>duration|dur|length|deltatime))"
    r"(?:time|offset)?(?:in)?"
    r"(?:s|secs?|seconds?|(?P<unit>ms|msecs?|milliseconds|min|minutes|samples?|frames?))?"
)


def word_of(heading: str) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).lower())


def rank(role: str, heading: str) -> int | None:
    """0 for the role's preferred heading; None for one that is not the role's."""
    word = word_of(heading)
    return _RANKS[role].get(word.rstrip("0123456789") if role == "label" else word)


def named_roles(header: Collection[str]) -> dict[str, str]:
    """The heading that stands for each role, times included, where there is one."""
    found: dict[str, list[tuple[int, str]]] = {}
    for heading in header:
        for role in _RANKS:
            if (place := rank(role, heading)) is not None:
                found.setdefault(role, []).append((place, heading))
        if match := _TIME.fullmatch(word_of(heading)):
            role = next(role for role in ("start", "end", "duration") if match[role])
            found.setdefault(role, []).append((bool(match["unit"]), heading))
    roles = {role: min(rivals, key=lambda each: each[0])[1] for role, rivals in found.items()}
    # Beside an onset an offset is the end, but beside a duration it is the start.
    if "start" not in roles and "duration" in roles and "offset" in word_of(roles.get("end", "")):
        roles["start"] = roles.pop("end")
    time = next((heading for heading in header if word_of(heading) == "time"), None)
    if time and "duration" in roles and not roles.keys() & {"start", "file"}:
        roles["start"] = time  # as Sonic Visualiser has it
    if "end" in roles or "start" not in roles:
        roles.pop("duration", None)
    return roles


def names_a_span(roles: dict[str, str]) -> bool:
    return "start" in roles and ("end" in roles or "duration" in roles)


def unscored_rows_are_labels(header: Collection[str]) -> bool:
    """Return whether a row with a label, but no score and no verdict, is a person's label.

    It is in a table where a detector's rows have scores. Under DCASE's heading `event_label`,
    `detect` writes none.
    """
    words = set(map(word_of, header))
    return bool(words & {"score", "probability"}) and "eventlabel" not in words


def is_in_seconds(heading: str) -> bool:
    match = _TIME.fullmatch(word_of(heading))
    return not (match and match["unit"])
