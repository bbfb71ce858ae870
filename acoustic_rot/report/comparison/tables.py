"""The tables that compare systems on their folds, or on a test set."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.report.comparison.pools import Pool
from acoustic_rot.report.comparison.typesetting import Cell, Table
from acoustic_rot.report.table import loss, percent
from acoustic_rot.report.uncertainty import Scored, holm, interval, paired_test, warn_if_dominated

LEVEL = 0.05


class Pair(NamedTuple):
    """Two places among the systems, the better first. `adjusted` is Holm's p over all pairs."""

    first: int
    second: int
    difference: float
    bounds: list[float]
    p_value: float
    adjusted: float


def tables_of(pools: Sequence[Pool], part: str) -> dict[str, Table]:
    """By name. The systems must be on the same clips and folds."""
    runs = (run.parts[part].answers for pool in pools for run in pool.runs)
    # Should the results disagree on the recordings, the fewest are the safest.
    answers = min(runs, key=lambda own: len({answer.group for answer in own.values()}))
    groups = {name: answer.group for name, answer in answers.items()}
    scored = [pool.scored(part, groups) for pool in pools]
    accuracies = [pool.accuracies(part) for pool in pools]
    warn_if_dominated(scored[:1], "accuracy")
    pairs = tested_pairs(scored, accuracies)
    tables = {
        "systems": _systems(pools, part, scored, accuracies, pairs),
        "pairs": _pairs(pools, pairs),
        "classes": _classes(pools, part),
        "by": _breakdowns(pools, part),
    }
    return {name: table for name, table in tables.items() if table.rows}


def tested_pairs(scored: Sequence[Scored], accuracies: Sequence[np.ndarray]) -> list[Pair]:
    """`accuracies` are those of each system's runs."""
    found = []
    for places in combinations(range(len(scored)), 2):
        first, second = sorted(places, key=lambda at: -accuracies[at].mean())
        gains = scored[first]._replace(values=scored[first].values - scored[second].values)
        bounds, p_value = paired_test([gains], [accuracies[first], accuracies[second]])
        difference = float(accuracies[first].mean() - accuracies[second].mean())
        found.append(Pair(first, second, difference, bounds, p_value, p_value))
    adjusted = holm([pair.p_value for pair in found])
    return [pair._replace(adjusted=p) for pair, p in zip(found, adjusted, strict=True)]


def _systems(
    pools: Sequence[Pool],
    part: str,
    scored: Sequence[Scored],
    accuracies: Sequence[np.ndarray],
    pairs: Sequence[Pair],
) -> Table:
    rows = []
    for at, (pool, own) in enumerate(zip(pools, accuracies, strict=True)):
        stored = [run.parts[part].stored for run in pool.runs]
        recalls = _mean(_mean(each["class_accuracy"].values()) for each in stored)
        log_loss = _mean(each.get("log_loss") for each in stored)
        beaten = [pair.second + 1 for pair in pairs if pair.first == at and pair.adjusted < LEVEL]
        rows.append(
            [
                Cell.of(at + 1),
                Cell.of(pool.name),
                Cell.of(len(own)),
                _percent(own.mean()),
                _percent(own.std(ddof=1) if len(own) > 1 else None),
                *map(_percent, interval([scored[at]], [own])),
                _percent(recalls),
                Cell(loss(log_loss), log_loss),
                Cell.of(" ".join(map(str, sorted(beaten)))),
            ]
        )
    scores = ["Accuracy %", "SD of seeds", "95% from", "to", "Balanced %", "Log loss"]
    return Table(["No.", "System", "Seeds", *scores, "Better than"], rows)


def _pairs(pools: Sequence[Pool], pairs: Sequence[Pair]) -> Table:
    rows = [
        [
            *(Cell.of(pools[at].name) for at in (pair.first, pair.second)),
            *map(_percent, [pair.difference, *pair.bounds]),
            *map(_chance, [pair.p_value, pair.adjusted]),
        ]
        for pair in pairs
    ]
    return Table(["System", "Against", "Gain", "95% from", "to", "p", "Holm's p"], rows)


def _classes(pools: Sequence[Pool], part: str) -> Table:
    by_pool = [[run.parts[part].stored["class_accuracy"] for run in pool.runs] for pool in pools]
    rows = [
        [Cell.of(label), *(_percent(_mean(run[label] for run in runs)) for runs in by_pool)]
        for label in by_pool[0][0]
    ]
    return Table(["Class", *(pool.name for pool in pools)], rows)


def _breakdowns(pools: Sequence[Pool], part: str) -> Table:
    """Of the columns that a system was scored by in all its runs."""
    rows = []
    for pool in pools:
        runs = [run.parts[part].stored.get("by") or {} for run in pool.runs]
        for column, values in runs[0].items():
            for value in values if all(column in run for run in runs) else ():
                own = [run[column][value] for run in runs if value in run[column]]
                seen = "seen" if any(each["seen"] for each in own) else "unseen"
                accuracy, log_loss = (
                    _mean(e[key] for e in own) for key in ("accuracy", "log_loss")
                )
                names = map(Cell.of, [column, value, seen, pool.name, own[0]["clips"]])
                rows.append([*names, _percent(accuracy), Cell(loss(log_loss), log_loss)])
    rows.sort(key=lambda row: (row[0].text, row[1].text))
    headings = ["Column", "Value", "In training", "System", "Clips", "Accuracy %", "Log loss"]
    return Table(headings, rows)


def _mean(values: Iterable[Any]) -> float | None:
    listed = list(values)
    return None if None in listed else float(np.mean(listed))


def _percent(share: float | None) -> Cell:
    return Cell(percent(share), None if share is None else 100 * float(share))


def _chance(p_value: float) -> Cell:
    return Cell("<0.001" if p_value < 0.001 else f"{p_value:.3f}", p_value)
