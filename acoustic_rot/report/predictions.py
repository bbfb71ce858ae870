"""Predictions as text."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.tables import csv_line, json_text, tab_line
from acoustic_rot.model.model import Model
from acoustic_rot.model.prediction import UNKNOWN, Prediction
from acoustic_rot.report.submission import submission


def format_predictions(
    predictions: Sequence[Prediction], style: str, top: int | None, model: Model
) -> str:
    """`style` is "tsv", "csv", "json", "audacity" or "dcase". Only `top` adds scores to tables."""
    if style == "dcase":
        return _submission(predictions, model.classes)
    if style == "json":
        return json_text(
            [_place(each) | _entry(each, top, model.calibrated) for each in predictions]
        )
    if style == "audacity":
        marks = ((p.start, p.end, label) for p in predictions for label in p.labels)
        return "".join(tab_line([f"{a:.6f}", f"{b:.6f}", label]) for a, b, label in marks)
    rows = [_place(each) | _ranking(each, top, model.multi_label) for each in predictions]
    if style == "csv":
        pairs = zip(rows, predictions, strict=True)
        rows = [row | _probabilities(each, top, model.calibrated) for row, each in pairs]
        return "".join(map(csv_line, [rows[0], *(row.values() for row in rows)]))
    return "".join(tab_line(row.values()) for row in rows)


def _submission(predictions: Sequence[Prediction], classes: list[str]) -> str:
    if spanned := next((each for each in predictions if each.start is not None), None):
        raise AcousticRotError(
            f"{spanned.file}: is listed in spans, and --format dcase has one row for each file. "
            "Use --format json"
        )
    stated = [each.probabilities or {} for each in predictions]
    columns = {label: [own[label] for own in stated] for label in classes}
    return submission([p.file for p in predictions], [p.label for p in predictions], columns)


def _place(prediction: Prediction) -> dict[str, Any]:
    window = {} if prediction.start is None else {"start": prediction.start, "end": prediction.end}
    return {"file": prediction.file} | window


def _entry(prediction: Prediction, top: int | None, calibrated: bool) -> dict[str, Any]:
    probabilities = prediction.probabilities if calibrated else None
    return {
        "label": prediction.label,
        "labels": prediction.labels,
        "scores": dict(islice(prediction.scores.items(), top)),
        "probabilities": probabilities and dict(islice(probabilities.items(), top)),
        "familiarity": prediction.familiarity if calibrated else None,
    }


def _ranking(prediction: Prediction, top: int | None, several: bool) -> dict[str, Any]:
    cells: dict[str, Any] = {"labels" if several else "label": prediction.label}
    for rank, (label, score) in enumerate(islice(prediction.scores.items(), top or 0), start=1):
        suffix = "" if rank == 1 else rank
        if rank == 1 and not several:
            label = prediction.label  # which may be a rejection
        cells |= {f"label{suffix}": label, f"score{suffix}": round(score, 4)}
    return cells


def _probabilities(prediction: Prediction, top: int | None, calibrated: bool) -> dict[str, Any]:
    """Those of the ranked classes, so that no score is taken for one. Blank if there are none."""
    stated, cells = (prediction.probabilities if calibrated else None) or {}, {}
    for rank, label in enumerate(islice(prediction.scores, top or 0), start=1):
        is_rejected = rank == 1 and UNKNOWN in prediction.labels and label != UNKNOWN
        known = label in stated and not is_rejected
        cells[f"probability{'' if rank == 1 else rank}"] = (
            round(stated[label], 4) if known else None
        )
    return cells
