"""What is known of some clips: for each clip and class, yes, no or not known."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acoustic_rot.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Labels:
    """A clip may hold one class, several or none.

    Attributes:
        classes: Sorted.
        rows: Of shape (clips, classes): where the answer is yes.
        known: Of the same shape: where it is yes or no. Other cells neither train nor score.
        by_person: For each clip, whether a person said so, and not a detector.
        weights: How much each clip's error counts, if they differ.
    """

    classes: np.ndarray
    rows: Bools
    known: Bools
    by_person: Bools
    weights: Floats | None = None

    @classmethod
    def of(cls, clips: Sequence[Iterable[str] | None]) -> "Labels":
        """From all the classes that a person heard in each clip. Of None, nothing is known."""
        classes = sorted({label for labels in clips for label in labels or ()})
        columns = {label: column for column, label in enumerate(classes)}
        rows, known = np.zeros((2, len(clips), len(classes)), dtype=bool)
        for row, labels in enumerate(clips):
            known[row] = labels is not None
            for label in labels or ():
                rows[row, columns[label]] = True
        return cls(np.array(classes, dtype=str), rows, known, np.ones(len(clips), dtype=bool))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, clips: Ints | slice) -> "Labels":
        """Without the classes that these clips lack, so that a fold learns of no others."""
        own = self.of_clips(clips)
        return own.under(own.classes[own.rows.any(axis=0)])

    def of_clips(self, clips: Ints | slice) -> "Labels":
        weights = None if self.weights is None else self.weights[clips]
        return Labels(
            self.classes, self.rows[clips], self.known[clips], self.by_person[clips], weights
        )

    def under(self, classes: Sequence[str] | np.ndarray) -> "Labels":
        """With these classes as the columns. A new one is absent where all others are known."""
        column_of = {label: column for column, label in enumerate(self.classes.tolist())}
        columns = [column_of.get(label, -1) for label in classes]
        rows = np.column_stack([self.rows, np.zeros(len(self), dtype=bool)])[:, columns]
        known = np.column_stack([self.known, self.known.all(axis=1)])[:, columns]
        return Labels(np.array(classes, dtype=str), rows, known, self.by_person, self.weights)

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

    def with_contrast(self) -> "Labels":
        """To train on. If nobody has denied a class, the other clips stand in for its absence."""
        is_denied = (self.known & ~self.rows).any(axis=0)
        return self if is_denied.all() else replace(self, known=self.known | ~is_denied)

    def known_groups(self) -> list[tuple[Ints, Ints]]:
        """The classes that are known for the same clips: those clips, and the classes' columns."""
        groups: dict[bytes, list[int]] = {}
        for column, known in enumerate(self.known.T):
            groups.setdefault(known.tobytes(), []).append(column)
        return [(np.flatnonzero(self.known[:, own[0]]), np.array(own)) for own in groups.values()]
