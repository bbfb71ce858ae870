"""Opening the results.json of any release."""

import json
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

from acoustic_rot.errors import AcousticRotError

FORMAT, VERSION = "acoustic-rot results", 1
_ABSOLUTE = re.compile(r"/|\w+:/")


def read_results(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(path.read_bytes())
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise AcousticRotError(f"{path}: is not the results.json of a search: {error}") from error
    if not isinstance(results, dict) or results.get("format") != FORMAT:
        raise AcousticRotError(f"{path}: is not the results.json of a search")
    with damage_named(path):
        if results["version"] > VERSION:
            raise AcousticRotError(f"{path}: is from a newer acoustic-rot; upgrade this one")
    return results


def with_relative_names(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `dataset` or `test` of some results, without the folder common to its files.

    Only absolute names change. Results of releases that kept them so name their clips as ours do.
    """
    names = set(data["files"])
    if not (folders := {posixpath.dirname(name) for name in names if _ABSOLUTE.match(name)}):
        return dict(data)
    levels = zip(*(folder.rstrip("/").split("/") for folder in folders), strict=False)
    prefix = "".join(f"{own[0]}/" for own in takewhile(lambda own: len(set(own)) == 1, levels))
    # A list may mix absolute and relative names, which must stay apart.
    while len({name.removeprefix(prefix) for name in names}) < len(names):
        prefix = prefix[: prefix.rfind("/", 0, -1) + 1]
    shortened = {
        key: [name.removeprefix(prefix) for name in data[key]] for key in ("files", "groups")
    }
    return {**data, **shortened}


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Around code that looks into results, which someone may have edited."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, AcousticRotError) and str(error).startswith(str(path)):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise AcousticRotError(f"{path}: is damaged ({cause}); run the search again") from error
