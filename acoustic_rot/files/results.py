"""Opening the results.json of any release."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from acoustic_rot.errors import AcousticRotError

FORMAT, VERSION = "acoustic-rot results", 1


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
