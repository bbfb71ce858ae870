"""The systems in some results, each with its runs under different seeds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.errors import AcousticRotError, some, tell
from acoustic_rot.files.results import damage_named, read_results
from acoustic_rot.report.uncertainty import Scored
from acoustic_rot.runtime.store import digest
from acoustic_rot.settings.keys import Settings, departures
from acoustic_rot.util.arrays import Floats

PARTS = {"cv": "dataset", "test": "test"}
# These change no system, or only through the clips and folds, which are checked for themselves.
_NO_TRAITS = (
    *("seed", "regularizer", "baseline", "by", "report_audio"),
    *("encoding", "layout", "label_column", "skip_bad", "leave_out"),
)
_BASELINE_TRAITS = "features", "floor_db", "channel", "band", "segment", "exclude_damaged", "split"
_LONGEST_TRAITS = 40


class Answer(NamedTuple):
    """What one run made of one labelled clip. `content` is empty in older results."""

    label: str
    is_right: bool
    fold: int
    group: str
    content: str


class Scores(NamedTuple):
    """One run's, on its folds or on its test set. `stored` holds those of results.json."""

    answers: dict[str, Answer]
    stored: dict[str, Any]

    @property
    def folds(self) -> frozenset[frozenset[str]]:
        members: dict[int, set[str]] = {}
        for name, answer in self.answers.items():
            members.setdefault(answer.fold, set()).add(name)
        return frozenset(map(frozenset, members.values()))

    def shares(self, names: Sequence[str]) -> Floats:
        """Of these clips in the accuracy, which is a mean over folds."""
        sizes = Counter(answer.fold for answer in self.answers.values())
        return np.array([1 / (sizes[self.answers[name].fold] * len(sizes)) for name in names])

    def hits(self, names: Sequence[str]) -> Floats:
        return np.array([self.answers[name].is_right for name in names], dtype=float)


class Run(NamedTuple):
    """One system of one results.json. Runs of equal `traits` differ only in their seed."""

    path: Path
    seed: int
    traits: dict[str, Any]
    parts: dict[str, Scores]
    grid: dict[tuple[float, float, float], float]  # the accuracy at each λ, τ and C
    is_flattered: bool  # its point was chosen on the folds that score it
    unconverged: int
    synthetic: bool


@dataclass
class Pool:
    name: str
    runs: list[Run]

    def accuracies(self, part: str) -> Floats:
        names = sorted(self.runs[0].parts[part].answers)
        scores = (run.parts[part] for run in self.runs)
        return np.array([own.shares(names) @ own.hits(names) for own in scores])

    def scored(self, part: str, groups: dict[str, str]) -> Scored:
        """Each clip's mean over the runs. `groups` has the clips, each with its recording."""
        names = list(groups)
        shares = np.array([run.parts[part].shares(names) for run in self.runs])
        hits = np.array([run.parts[part].hits(names) for run in self.runs])
        values = (shares * hits).sum(axis=0) / shares.sum(axis=0)
        return Scored(values, np.array(list(groups.values())), shares.mean(axis=0))


def pools_in(paths: Sequence[Path]) -> list[Pool]:
    pools: list[Pool] = []
    for run in (run for path in paths for run in _runs(path)):
        alike = [pool for pool in pools if pool.runs[0].traits == run.traits]
        seeded = [other for pool in alike for other in pool.runs if other.seed == run.seed]
        if twin := next((other for other in seeded if _answers(other) == _answers(run)), None):
            tell(f"{run.path}: its {run.traits['name']} is that of {twin.path}, and counts once")
        elif free := [pool for pool in alike if all(each.seed != run.seed for each in pool.runs)]:
            free[0].runs.append(run)
        else:
            pools.append(Pool(run.traits["name"], [run]))
    for name in {pool.name for pool in pools}:
        _tell_apart([pool for pool in pools if pool.name == name])
    return pools


def mismatch(pools: Sequence[Pool], part: str) -> str:
    """Why these cannot be compared on their folds, or on their test sets; empty if they can."""
    runs = [run for pool in pools for run in pool.runs]
    if lacking := next((run for run in runs if part not in run.parts), None):
        return f"{lacking.path}: has no labelled test set"
    # Older results know no contents, so one that does is the measure.
    first = max(runs, key=lambda run: any(a.content for a in run.parts[part].answers.values()))
    for run in runs:
        if difference := _other_clips(run.parts[part].answers, first.parts[part].answers):
            return f"{run.path}: is on other clips than {first.path} ({difference})"
    folds = [{run.parts[part].folds: run for run in pool.runs} for pool in pools]
    for own in folds[1:]:
        if odd := own.keys() ^ folds[0].keys():
            run = (folds[0] | own)[next(iter(odd))]
            other = next(iter((folds[0] if run in own.values() else own).values()))
            return (
                f"{run.path}: has other folds than {other.path}. Folds that are made depend on "
                "--seed and --folds, so run every system with the same seeds"
            )
    return ""


def _other_clips(own: dict[str, Answer], others: dict[str, Answer]) -> str:
    if odd := own.keys() ^ others.keys():
        return f"only one tests {some(odd, 3)}"
    if odd := {name for name, answer in own.items() if answer.label != others[name].label}:
        return f"the labels of {some(odd, 3)} differ"
    odd = {name for name, answer in own.items() if answer.content not in ("", others[name].content)}
    return f"the sound of {some(odd, 3)} differs" if odd else ""


def _answers(run: Run) -> list[dict[str, Answer]]:
    return [scores.answers for scores in run.parts.values()]


def _runs(path: Path) -> list[Run]:
    results = read_results(path)
    if results.get("multi_label"):
        raise AcousticRotError(
            f"{path}: is of several labels a clip, and `compare` tests accuracy, which needs one. "
            "Its report has the intervals of average precision"
        )
    with damage_named(path):
        return [_run(path, results, system) for system in results["systems"]]


def _run(path: Path, results: dict[str, Any], system: dict[str, Any]) -> Run:
    scored = (part for part in PARTS if system[f"{part}_accuracy"] is not None)
    grid = {
        (float(each["lam"]), float(each["tau"]), float(each["C"])): float(each["cv_accuracy"])
        for each in system["grid"]
    }
    return Run(
        path,
        results["settings"]["seed"],
        _traits(results, system),
        {part: _scores(results[PARTS[part]], system, part) for part in scored},
        grid,
        len(grid) > 1 and not system["nested_choices"],
        int(system["unconverged"]),
        results["synthetic"],
    )


def _scores(data: dict[str, Any], system: dict[str, Any], part: str) -> Scores:
    stored = {k.removeprefix(f"{part}_"): v for k, v in system.items() if k.startswith(f"{part}_")}
    count = len(data["files"])
    folds = data["folds"] if part == "cv" else [1] * count
    facts = data["labels"], stored["predictions"], folds, data["groups"]
    rows = zip(data["files"], *facts, data.get("contents", [""] * count), strict=True)
    answers = {
        name: Answer(label, said == label, fold, group or name, content)
        for name, label, said, fold, group, content in rows
        if label and said is not None
    }
    return Scores(answers, stored)


def _traits(results: dict[str, Any], system: dict[str, Any]) -> dict[str, Any]:
    given = departures(results["settings"])
    if not system["regularizer"]:  # the baseline is the same under most presets
        settings, usual = Settings(**given), Settings()
        own = {key: getattr(settings, key) for key in _BASELINE_TRAITS}
        given = {key: value for key, value in own.items() if value != getattr(usual, key)}
    else:
        given["regularizer_used"] = system["regularizer"]
        if given.pop("lam", None) and system["regularizer"] != "emd":
            given["lam"] = tuple(sorted({float(each["lam"]) for each in system["grid"]}))
    data, unlabelled = results["dataset"], system.get("planned") and results["unlabelled"]
    return {key: value for key, value in given.items() if key not in _NO_TRAITS} | {
        "name": system["name"],
        "release": results["versions"]["acoustic-rot"],
        "trained_on": digest(data.get("digest") or data["files"]),
        "unlabelled": bool(unlabelled),
        "unlabelled_clips": unlabelled and unlabelled.get("digest", unlabelled["clips"]),
    }


def _tell_apart(namesakes: list[Pool]) -> None:
    """By the settings in which they differ or, failing that, by their folders."""
    if len(namesakes) < 2:
        return
    traits = [pool.runs[0].traits for pool in namesakes]
    keys = dict.fromkeys(key for own in traits for key in own)
    varied = [key for key in keys if any(own.get(key) != traits[0].get(key) for own in traits)]
    shown = [key for key in varied if key not in ("trained_on", "unlabelled_clips")]
    notes = [", ".join(_setting(key, own[key]) for key in shown if key in own) for own in traits]
    if len(set(notes)) < len(notes) or max(map(len, notes)) > _LONGEST_TRAITS:
        notes = [pool.runs[0].path.absolute().parent.name for pool in namesakes]
    if len(set(notes)) < len(notes):
        notes = [str(pool.runs[0].path) for pool in namesakes]
    for pool, note in zip(namesakes, notes, strict=True):
        pool.name += f" ({note})" if note else ""


def _setting(key: str, value: Any) -> str:
    items = value if isinstance(value, tuple) else [value]
    words = (f"{item:g}" if isinstance(item, float) else str(item) for item in items)
    return f"{key.removesuffix('_used')} {'/'.join(words) or 'none'}"
