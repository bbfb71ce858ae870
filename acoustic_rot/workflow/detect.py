"""The `detect` command's files: where each recording's events go."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import AcousticRotError, some, tell, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.files.ledger import Ledger
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.detect import Detections
from acoustic_rot.report.events import STYLES

_KEPT = "may hold a person's labels, since `detect` did not write it or it was edited"


class FolderOutput:
    """A file for each recording, written as soon as it is done, in folders like the recordings'."""

    def __init__(
        self, folder: Path, style: str, clips: Sequence[Clip], given: Sequence[Path]
    ) -> None:
        self._style, self._ledger = STYLES[style], Ledger()
        roots = [os.path.abspath(path if path.is_dir() else path.parent) for path in given]  # noqa: PTH100
        paths = {clip: Path(os.path.abspath(clip.path or clip.file)) for clip in clips}  # noqa: PTH100
        root = os.path.commonpath([*roots, *(path.parent for path in paths.values())])
        stems = Counter(path.with_suffix("") for path in set(paths.values()))
        self._targets = {}
        for clip, path in paths.items():
            name = path.name if stems[path.with_suffix("")] > 1 else path.stem
            self._targets[clip] = (
                folder / path.parent.relative_to(root) / (name + self._style.ending)
            )

        kept = {clip for clip, path in self._targets.items() if not self._ledger.may_write(path)}
        names = some((str(self._targets[clip]) for clip in kept), 3)
        if len(kept) == len(self._targets):
            raise AcousticRotError(f"{names}: {_KEPT}. Choose another --out")
        if kept:
            warn(f"{names}: {_KEPT}. Each is kept, and its recording is left out")
        self.clips = [clip for clip in self._targets if clip not in kept]
        check_writable(self._targets[self.clips[0]])

    def write(self, found: Detections) -> None:
        """The file names its recording without folders, so that the two can be moved."""
        name, target = (found.clip.path or Path(found.clip.file)).name, self._targets[found.clip]
        events = [event._replace(file=name) for event in found.events]
        own = found._replace(clip=found.clip._replace(file=name), events=events)
        if self._ledger.may_write(target):
            self._ledger.write(target, "".join(self._style.lines([own])))
        else:
            warn(f"{target}: {_KEPT}. It is kept")


def require_no_labels(path: Path) -> None:
    check_writable(path)
    if not Ledger().may_write(path):
        raise AcousticRotError(f"{path}: {_KEPT}. Choose another --out")


def draw_detections(
    picture: Path, model: ModelParts, found: Detections, logmel: str | None = None
) -> None:
    from acoustic_rot.report.pictures.timeline import draw_events
    from acoustic_rot.workflow.explain import overview

    assert found.clip.path
    draw_events(picture, overview(model, found.clip.path, 1.0, found.seconds, logmel), found)
    tell(f"timeline: {picture}")
