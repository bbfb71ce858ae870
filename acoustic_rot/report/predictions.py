"""Predictions as text."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

from acoustic_rot._tabular import csv_line, json_text, tab_line


class Prediction(NamedTuple):
    """The label of a file, or of the window from `start` to `end` seconds.

    `scores` holds every class, best first. Scores rank the classes; they are not probabilities.
    """

    file: str
    label: str
    scores: dict[str, float]
    start: float | None = None
    end: float | None = None


def format_predictions(predictions: Sequence[Prediction], style: str, top: int | None) -> str:
    """`style` is "tsv", "csv" or "json". Tables give scores only if `top` asks for them."""
    if style == "json":
        return json_text(
            [
                _place(each)
                | {"label": each.label, "scores": dict(islice(each.scores.items(), top))}
                for each in predictions
            ]
        )
    rows = [_place(each) | _ranking(each, top) for each in predictions]
    if style == "csv":
        return "".join(map(csv_line, [rows[0], *(row.values() for row in rows)]))
    return "".join(tab_line(row.values()) for row in rows)


def _place(prediction: Prediction) -> dict[str, Any]:
    window = {} if prediction.start is None else {"start": prediction.start, "end": prediction.end}
    return {"file": prediction.file} | window


def _ranking(prediction: Prediction, top: int | None) -> dict[str, Any]:
    cells: dict[str, Any] = {"label": prediction.label}
    for rank, (label, score) in enumerate(islice(prediction.scores.items(), top or 0), start=1):
        suffix = "" if rank == 1 else rank
        cells |= {f"label{suffix}": label, f"score{suffix}": round(score, 4)}
    return cells
