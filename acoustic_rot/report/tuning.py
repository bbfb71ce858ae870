"""Saying how a system's λ, τ and C were chosen, and so what kind of score it has.

The functions take one entry of `systems` in results.json, as any release wrote it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

PARAMETERS = ("lam", "tau", "C")
FIXED, NESTED, OPTIMISTIC = "fixed", "nested", "optimistic"
# With more folds than this, a list of their choices would not fit in a table's cell.
_MOST_LISTED = 5


def protocol_of(system: Mapping[str, Any]) -> str:
    """Return the kind of cross-validated score that the system has.

    It is `FIXED` if there was nothing to choose, `NESTED` if each fold chose within its training
    clips, and `OPTIMISTIC` if the point was chosen on the folds that also score it.
    """
    if len(system["grid"]) < 2:
        return FIXED
    return NESTED if system["nested_choices"] else OPTIMISTIC


def scored_points(system: Mapping[str, Any], part: str) -> list[dict[str, float]]:
    """Return the λ, τ and C behind the score of a part, which is "cv" or "test".

    A nested score has one point for each fold, the baseline has none, and any other score has one.
    """
    if not system["regularizer"]:
        return []
    points = (part == "cv" and system["nested_choices"]) or [system]
    return [{name: float(point[name]) for name in PARAMETERS} for point in points]


def listed(values: Iterable[float]) -> str:
    """Return each fold's value, as in "1000/1000/100/1000", or one value if they agree."""
    values = list(values)
    if len(set(values)) > 1 and len(values) <= _MOST_LISTED:
        return "/".join(f"{value:g}" for value in values)
    return value_range(values, "..")


def value_range(values: Iterable[float], dash: str = "–") -> str:
    """Return the least and the greatest value, as in "100–1000", or "-" if there are none."""
    values = sorted(values)
    return dash.join(dict.fromkeys(f"{value:g}" for value in values[:1] + values[-1:])) or "-"
