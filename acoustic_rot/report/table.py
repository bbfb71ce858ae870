"""The table of systems for the terminal."""

from collections.abc import Sequence
from typing import Any

from acoustic_rot.files.tables import printable
from acoustic_rot.report.results import leading_system

_UNEQUAL = 1.25


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f}"


def loss(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:g}"


def is_unequal(results: dict[str, Any]) -> bool:
    """Whether some class is so much larger than another that accuracy alone could mislead."""
    for part in ("cv", "test"):
        sizes = [
            each["clips"] for each in (results["systems"][0][f"{part}_class_scores"] or {}).values()
        ]
        if sizes and max(sizes) > _UNEQUAL * min(sizes):
            return True
    return bool(results["settings"]["class_weight"] == "balanced")


def systems_table(results: dict[str, Any]) -> str:
    lines = (_event_lines if results["multi_label"] else _accuracy_lines)(results)
    if not results["multi_label"]:
        lines += _breakdown_lines(results)
    if results["synthetic"]:
        lines.append("The audio is synthetic: these figures say nothing about real recordings.")
    return "\n".join(lines)


def _breakdown_lines(results: dict[str, Any]) -> list[str]:
    """Of the leading system, for the columns that were asked for."""
    leader, lines = leading_system(results), []
    for part, title in (("cv", "CV"), ("test", "test")):
        for column, values in (
            (leader[f"{part}_by"] or {}).items() if results["settings"]["by"] else ()
        ):
            rows = [
                [f"{column}, {leader['name']}, {title}", "in training", "clips", "%", "log loss"]
            ]
            for value, own in values.items():
                seen = "seen" if own["seen"] else "unseen"
                scores = percent(own["accuracy"]), loss(own["log_loss"])
                rows.append([printable(value), seen, str(own["clips"]), *scores])
            lines += ["", *aligned(rows)]
    return lines


def _event_lines(results: dict[str, Any]) -> list[str]:
    rows = [["system", "mAP %", "95% interval", "AUC %", "F1 %", "segment F1 %", "false alarms/h"]]
    rows[0].append("unconverged")
    for part, suffix in (("cv", ""), ("test", ", test")):
        for system in results["systems"]:
            if system[f"{part}_class_scores"]:
                interval = (system[f"{part}_intervals"] or {}).get("mean_average_precision")
                alarms = system[f"{part}_false_alarms_per_hour"]
                rows.append(
                    [
                        system["name"] + suffix,
                        percent(system[f"{part}_mean_average_precision"]),
                        "-".join(map(percent, interval or [None])),
                        *(percent(system[f"{part}_{key}"]) for key in ("auc", "f1", "segment_f1")),
                        "-" if alarms is None else f"{alarms:.1f}",
                        _unconverged(system),
                    ]
                )
    return [*aligned(rows), "mAP is the mean average precision over classes, of whole clips."]


def _unconverged(system: dict[str, Any]) -> str:
    share = system["unconverged"] / max(system["pairs"], 1)
    return f"{system['unconverged']} ({share:.1%})" if share else "0"


def aligned(rows: list[list[str]], are_text: Sequence[bool] = (True,)) -> list[str]:
    """Text goes to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if is_text else str.rjust for is_text in are_text]
    pads += [str.rjust] * (len(widths) - len(pads))
    return [
        "  ".join(
            pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def _accuracy_lines(results: dict[str, Any]) -> list[str]:
    systems, unequal = results["systems"], is_unequal(results)
    is_tested = any(system["test_accuracy"] is not None for system in systems)
    extras = {"cv_balanced_accuracy": "balanced %"} if unequal else {}
    extras |= {"test_accuracy": "test %"} if is_tested else {}
    extras |= {"test_balanced_accuracy": "test balanced %"} if is_tested and unequal else {}
    is_nested = results["settings"]["nested"] and any(len(each["grid"]) > 1 for each in systems)
    score = "nested CV %" if is_nested else "CV %"
    rows = [["system", "lam", "tau", "C", score, "95% interval", *extras.values(), "unconverged"]]
    for system in systems:
        edges = system["grid_edges"]
        rows.append(
            [
                system["name"],
                *(
                    number(system[key]) + ("*" if key in edges else "")
                    for key in ("lam", "tau", "C")
                ),
                percent(system["cv_accuracy"]),
                "-".join(map(percent, system["cv_interval"])),
                *(percent(system[key]) for key in extras),
                _unconverged(system),
            ]
        )
    lines = aligned(rows)
    if any(system["grid_edges"] for system in systems):
        lines.append("* on the edge of the grid")
    if unequal:
        majority = percent(systems[0]["cv_majority_share"])
        lines.append(
            f"Always naming the majority class would score {majority} %; "
            "balanced accuracy counts all classes alike."
        )
    return lines
