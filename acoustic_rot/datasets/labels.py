"""What some clips are labelled with: a row of classes for each, be it one, several or none."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acoustic_rot.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Labels:
    """`rows` has shape (clips, classes). The classes are sorted, and each has some clip.

    `weights` says how much each clip's error counts, if they differ.
    """

    classes: np.ndarray
    rows: Bools
    weights: Floats | None = None

    @classmethod
    def of(cls, clips: Sequence[Iterable[str] | None]) -> "Labels":
        classes = sorted({label for labels in clips for label in labels or ()})
        columns = {label: column for column, label in enumerate(classes)}
        rows = np.zeros((len(clips), len(classes)), dtype=bool)
        for row, labels in enumerate(clips):
            for label in labels or ():
                rows[row, columns[label]] = True
        return cls(np.array(classes, dtype=str), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, clips: Ints | slice) -> "Labels":
        """Without the classes that these clips lack, so that a fold learns of no others."""
        rows = self.rows[clips]
        present = rows.any(axis=0)
        return Labels(
            self.classes[present],
            rows[:, present],
            None if self.weights is None else self.weights[clips],
        )

    @cached_property
    def targets(self) -> Ints:
        """The column of each clip's first class, or -1."""
        none = np.ones((len(self), 1), dtype=bool)
        first = np.hstack([self.rows, none]).argmax(axis=1)
        return np.where(first < len(self.classes), first, -1)

    @property
    def names(self) -> np.ndarray:
        """Each clip's first class, or an empty string."""
        return np.append(self.classes, "")[self.targets]

    def under(self, classes: Sequence[str] | np.ndarray) -> Bools:
        """The rows, with these classes as their columns."""
        columns = {label: column for column, label in enumerate(self.classes.tolist())}
        absent = np.zeros((len(self), 1), dtype=bool)
        return np.hstack([self.rows, absent])[:, [columns.get(label, -1) for label in classes]]
