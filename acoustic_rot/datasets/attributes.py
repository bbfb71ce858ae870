"""What a dataset says of its clips beyond their labels: a device, a city, or any column."""

from collections.abc import Callable

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.names import city_of
from acoustic_rot.datasets.text.columns import word_of
from acoustic_rot.errors import AcousticRotError

# These need no column of a list.
DERIVED_COLUMNS: dict[str, Callable[[Clip], str | None]] = {
    "device": lambda clip: clip.device,
    "city": lambda clip: city_of(clip.file),
    "group": lambda clip: clip.group,
    "recording": lambda clip: clip.group,
    "label": lambda clip: clip.label,
}


def values_of(dataset: Dataset, column: str) -> list[str]:
    """Each clip's; empty where there is none. The column must be one that the reader kept."""
    values = [dict(clip.cells).get(column, "") for clip in dataset.clips]
    if any(values):
        return values
    if word_of(column) == "fold":
        titles = dataset.fold_titles
        return [titles[number - 1] if number else "" for number in dataset.fold_numbers]
    known = DERIVED_COLUMNS.get(word_of(column))
    return [known(clip) or "" for clip in dataset.clips] if known else values


def required_values(dataset: Dataset, column: str, option: str) -> list[str]:
    if not any(values := values_of(dataset, column)):
        raise AcousticRotError(
            f"{dataset.root}: has no column {column!r} with values, for {option}. Name a heading "
            "of its list, or device or city for TAU's names"
        )
    return values
