"""Reading the systems of one results.json, as any release wrote it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.results import damage_named, with_relative_names
from acoustic_rot.report.tuning import FIXED, PARAMETERS, protocol_of, scored_points
from acoustic_rot.runtime.store import digest
from acoustic_rot.settings.keys import Settings, departures
from acoustic_rot.util.arrays import Floats

# The parts that a system is scored on, each with the field that describes its clips.
PARTS = {"cv": "dataset", "test": "test"}
# These change no system, or only through the clips and folds, which are checked for themselves.
_NO_TRAITS = (
    *("seed", "regularizer", "baseline", "by", "report_audio"),
    *("encoding", "layout", "label_column", "skip_bad", "leave_out"),
)
_BASELINE_TRAITS = "features", "floor_db", "channel", "band", "segment", "exclude_damaged", "split"

GridPoint: TypeAlias = tuple[float, ...]  # λ, τ and C


class ClipResult(NamedTuple):
    """What one run made of one labelled clip. `content` is empty in older results.

    Under several labels, `label` holds all of the clip's classes, and `predicted` a probability
    for each class.
    """

    label: str | tuple[str, ...]
    predicted: str | dict[str, float]
    fold: int
    group: str
    content: str


class Scores(NamedTuple):
    """One run's, on its folds or on its test set.

    Attributes:
        answers: By the name of each labelled clip.
        stored: The scores of results.json, by their names without "cv_" or "test_".
        points: The λ, τ and C behind them; see `scored_points`.
    """

    answers: dict[str, ClipResult]
    stored: dict[str, Any]
    points: list[dict[str, float]]

    @property
    def folds(self) -> frozenset[frozenset[str]]:
        members: dict[int, set[str]] = {}
        for name, answer in self.answers.items():
            members.setdefault(answer.fold, set()).add(name)
        return frozenset(map(frozenset, members.values()))

    def shares(self, names: Sequence[str]) -> Floats:
        """Return each of these clips' share of the accuracy, which is a mean over folds."""
        sizes = Counter(answer.fold for answer in self.answers.values())
        return np.array([1 / (sizes[self.answers[name].fold] * len(sizes)) for name in names])

    def hits(self, names: Sequence[str]) -> Floats:
        """Return 1 for each of these clips that got its own label, and 0 for the others."""
        answers = (self.answers[name] for name in names)
        return np.array([each.predicted == each.label for each in answers], dtype=float)


class SystemRun(NamedTuple):
    """One system of one results.json. Runs of equal `traits` differ only in their seed.

    Attributes:
        grid: The cross-validated score at each λ, τ and C. `grid_intervals` has its 95 % interval,
            where the results hold one.
        protocol: How λ, τ and C were chosen; see `protocol_of`.
        warnings: Those of the results that are not about another system.
    """

    path: Path
    seed: int
    traits: dict[str, Any]
    parts: dict[str, Scores]
    grid: dict[GridPoint, float]
    grid_intervals: dict[GridPoint, list[float]]
    protocol: str
    warnings: list[str]
    unconverged: int
    synthetic: bool
    multi_label: bool


def runs_in(results: dict[str, Any], path: Path, name: str | None = None) -> list[SystemRun]:
    """Return the systems of some results, which errors call `path`.

    `name` replaces that of the one system beside the baseline, or else comes before each of theirs.
    """
    with damage_named(path):
        systems = results["systems"]
        renamed = [each for each in systems if each["regularizer"]] or systems
        data = {
            part: results[key] and with_relative_names(results[key]) for part, key in PARTS.items()
        }
        runs = []
        for system in systems:
            own = str(system["name"])
            if name and any(system is each for each in renamed):
                own = name if len(renamed) == 1 else f"{name} {own}"
            runs.append(_run(path, results, data, system, own))
        return runs


def _run(
    path: Path, results: dict[str, Any], data: dict[str, Any], system: dict[str, Any], name: str
) -> SystemRun:
    multi_label = bool(results.get("multi_label"))
    scored = "class_scores" if multi_label else "accuracy"
    parts = {
        part: _scores(path, data[part], results["classes"], system, part)
        for part in PARTS
        if system[f"{part}_{scored}"] is not None
    }
    grid = {tuple(float(each[key]) for key in PARAMETERS): each for each in system["grid"]}
    score = "cv_window_average_precision" if multi_label else "cv_accuracy"
    others = [each["name"] for each in results["systems"] if each["name"] != system["name"]]
    about_others = tuple(f"{other}{ending}" for other in others for ending in (": ", " at λ"))
    return SystemRun(
        path,
        (results.get("model") or results["settings"])["seed"],
        _traits(results, system) | {"name": name},
        parts,
        {point: float(each[score]) for point, each in grid.items()},
        {point: each["cv_interval"] for point, each in grid.items() if "cv_interval" in each},
        protocol_of(system),
        [each for each in results["warnings"] if not each.startswith(about_others)],
        int(system["unconverged"]),
        results["synthetic"],
        multi_label,
    )


def _scores(
    path: Path, data: dict[str, Any], classes: list[str], system: dict[str, Any], part: str
) -> Scores:
    stored = {k.removeprefix(f"{part}_"): v for k, v in system.items() if k.startswith(f"{part}_")}
    count, known = len(data["files"]), set(classes)
    folds = data["folds"] if part == "cv" else [1] * count
    columns = stored["predictions"], stored.get("probabilities") or [None] * count
    facts = data["labels"], *columns, folds, data["groups"], data.get("contents", [""] * count)
    answers = {}
    for name, label, said, probabilities, fold, group, content in zip(
        data["files"], *facts, strict=True
    ):
        if label in (None, "") or fold is None:
            continue
        is_several = isinstance(label, list)
        if not known.issuperset(said if is_several else [said]):
            raise AcousticRotError(
                f"{path}: {system['name']} predicts {said!r} for {name}, which is none of its "
                "classes. Mend that prediction, or run the search again"
            )
        if is_several:
            label, said = tuple(label), dict(zip(classes, map(float, probabilities), strict=True))
        answers[name] = ClipResult(label, said, fold, group or name, content)
    _check_numbers(stored)
    return Scores(answers, stored, scored_points(system, part))


def _check_numbers(stored: dict[str, Any]) -> None:
    """Raise now whatever the tables would, if someone has edited the scores."""
    if "mean_average_precision" in stored:
        keys = "mean_average_precision", "auc", "f1", "segment_f1", "false_alarms_per_hour"
        numbers = [stored[key] for key in keys]
        numbers += (stored["intervals"] or {}).get(keys[0]) or ()
        numbers += [each["average_precision"] for each in stored["class_scores"].values()]
    else:
        numbers = [stored.get("log_loss"), *stored["class_accuracy"].values()]
        for values in (stored.get("by") or {}).values():
            for own in values.values():
                numbers += [own[key] for key in ("accuracy", "log_loss", "clips", "seen")]
    if odd := [each for each in numbers if not isinstance(each, int | float | None)]:
        raise ValueError(f"the score {odd[0]!r} is no number")


def _traits(results: dict[str, Any], system: dict[str, Any]) -> dict[str, Any]:
    given = departures(results["settings"])
    if not system["regularizer"]:  # the baseline is the same under most presets
        settings, usual = Settings(**given), Settings()
        own = {key: getattr(settings, key) for key in _BASELINE_TRAITS}
        given = {key: value for key, value in own.items() if value != getattr(usual, key)}
    else:
        given["regularizer_used"] = system["regularizer"]
        if given.pop("lam", None) and system["regularizer"] != "emd":
            given["lam"] = tuple(sorted({float(e["lam"]) for e in system["grid"] or [system]}))
        if protocol_of(system) == FIXED:
            given.pop("nested", None)
    traits = {key: value for key, value in given.items() if key not in _NO_TRAITS}
    if model := results.get("model"):
        learned = {"trained_on": model["trained_on"], "unlabelled": bool(model["unlabelled"])}
        return traits | learned | {"release": model["release"], "saved": "model"}
    data, unlabelled = results["dataset"], system.get("planned") and results["unlabelled"]
    return traits | {
        "release": results["versions"]["acoustic-rot"],
        "trained_on": digest(data.get("digest") or data["files"]),
        "unlabelled": bool(unlabelled),
        "unlabelled_clips": unlabelled and unlabelled.get("digest", unlabelled["clips"]),
    }
