"""Opening the results.json of any release."""

import json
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
    """Return the `dataset` or `test` of some results, without the folders common to its files.

    Only absolute names change. Results of releases that kept them so name their clips as ours do.
    """
    files = _shortened(set(data["files"]))
    groups = _shortened(set(data["groups"]) - set(data["files"])) | files
    renamed = {"files": files, "groups": groups}
    return {**data} | {key: [own.get(n, n) for n in data[key]] for key, own in renamed.items()}


def _shortened(names: set[str]) -> dict[str, str]:
    """Return a distinct relative name for each absolute one."""
    by_top: dict[str, list[list[str]]] = {}
    for name in sorted(filter(_ABSOLUTE.match, names)):
        by_top.setdefault(name.lstrip("/").partition("/")[0], []).append(name.split("/"))
    shortened, taken = dict[str, str](), set(names)
    for number, paths in enumerate(by_top.values(), start=1):
        levels = zip(*(path[:-1] for path in paths), strict=False)
        common = len(list(takewhile(lambda own: len(set(own)) == 1, levels)))
        own = {"/".join(path): "/".join(path[common:]) for path in paths}
        while not taken.isdisjoint(own.values()):
            own = {name: f"folder-{number}/{short}" for name, short in own.items()}
        shortened |= own
        taken.update(own.values())
    return shortened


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
