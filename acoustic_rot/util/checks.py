"""Checks of single arguments, with messages that name them."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from acoustic_rot.errors import AcousticRotError


def suggestion(word: Any, choices: Collection[str]) -> str:
    """The end of a message about a word that is not among the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"choose from {', '.join(choices)}"


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise AcousticRotError(f"{name}: {value!r} is unknown; {suggestion(value, choices)}")
    return value


def check_number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Require a positive, finite number; `zero` and `infinite` also admit those values."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    if not (0 < number < math.inf or (zero and number == 0) or (infinite and number == math.inf)):
        wanted = ("a" if infinite else "a finite") + (" number ≥ 0" if zero else " number > 0")
        raise AcousticRotError(
            f"{name}: must be {wanted}, not {value if is_number else repr(value)}"
        )
    return number


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        wanted = f"≥ {least}" if most == math.inf else f"from {least} to {most}"
        raise AcousticRotError(f"{name}: must be a whole number {wanted}, not {value!r}")
    return int(value)


def check_jobs(name: str, value: Any) -> int:
    """As in joblib, -1 is all cores, -2 all but one, and so on."""
    if check_count(name, value, least=-1024, most=1024) == 0:
        raise AcousticRotError(f"{name}: must be a number of threads, or -1 for all cores")
    return int(value)
