"""A detector's precision, from verdicts on a random sample of its events."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from acoustic_rot.datasets.text.values import UNSURE, YES
from acoustic_rot.review.sheet import Row
from acoustic_rot.runtime.store import digest

# No threshold is given on fewer events above it.
_LEAST_EVENTS = 10


class Sampling(NamedTuple):
    """So many events of each class, and the precision that is wanted."""

    size: int
    wanted: float
    seed: int

    def drawn(self, rows: Sequence[Row]) -> list[Row]:
        """Of one class's rows. The draw depends on neither their order nor their verdicts."""
        events = [row for row in rows if row.score is not None]
        events.sort(key=lambda row: digest(self.seed, row.path.name, *row.key[1:]))
        return events[: self.size]

    def finding(self, rows: Sequence[Row]) -> tuple[str, float | None]:
        """In words, and the threshold. Only the verdicts before the first open row are random."""
        heard = list(takewhile(lambda row: row.verdict, self.drawn(rows)))
        sure = sorted((r for r in heard if r.verdict != UNSURE), key=lambda row: -(row.score or 0))
        if not sure:
            return "", None
        text = f"Precision {_precision(sure)}"
        text += f", beside {len(heard) - len(sure)} unsure." if len(heard) > len(sure) else "."
        for lowest in reversed(sure):
            threshold = math.floor(1000 * (lowest.score or 0) - 0.05) / 1000  # scores are rounded
            above = [row for row in sure if (row.score or 0) >= threshold]
            if len(above) >= _LEAST_EVENTS and _right(above) >= self.wanted * len(above):
                return f"{text} From a threshold of {threshold:g}: {_precision(above)}.", threshold
        return f"{text} No threshold reaches {self.wanted:.0%} on {_LEAST_EVENTS} events yet.", None


def _right(rows: Sequence[Row]) -> int:
    return sum(row.verdict == YES for row in rows)


def _precision(rows: Sequence[Row]) -> str:
    from scipy.stats import binomtest

    low, high = binomtest(_right(rows), len(rows)).proportion_ci(0.95, "wilson")
    return f"{_right(rows) / len(rows):.0%} of {len(rows)} (95% interval {low:.0%} to {high:.0%})"
