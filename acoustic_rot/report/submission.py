"""The file that DCASE's scene classification task takes, as its baseline of 2024 writes it."""

from collections.abc import Mapping, Sequence

from acoustic_rot.files.tables import tab_line

# The task's limit on a model's parameters.
MOST_BYTES = 128_000


def submission(
    files: Sequence[str], labels: Sequence[str], probabilities: Mapping[str, Sequence[float]]
) -> str:
    """`probabilities` has a column for each class. Files lose their folders, if all stay apart."""
    names = [file.replace("\\", "/").rpartition("/")[2] for file in files]
    names = names if len(set(names)) == len(set(files)) else list(files)
    classes = sorted(probabilities)
    rows = zip(names, labels, *(map(rounded, probabilities[c]) for c in classes), strict=True)
    return "".join(map(tab_line, [["filename", "scene_label", *classes], *rows]))


def rounded(probability: float) -> float:
    """To significant digits, since a 0 for the true class would make the log loss infinite."""
    return float(f"{probability:.7g}")
