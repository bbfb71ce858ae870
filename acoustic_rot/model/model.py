"""The public `Model`, which labels recordings, detects events, and is saved as one file."""

import zipfile
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.formats import LABEL_SUFFIXES
from acoustic_rot.datasets.in_memory import AnyPath, Recording
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.encoders.screening import warn_of_skipped
from acoustic_rot.errors import AcousticRotError, BadFileError, warn
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.detect import Detector
from acoustic_rot.model.file import Size, read_model, size_of, write_model
from acoustic_rot.model.prediction import UNCALIBRATED, UNKNOWN, Event, Prediction, prediction_of
from acoustic_rot.model.scanner import Scanner
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.checks import check_number


@dataclass(frozen=True, repr=False)
class Model:
    """A trained model, which labels clips and detects events in recordings.

    Get one from `train` or `Model.load`, and not from the constructor. A single-label model gives
    each clip exactly one class. A multi-label model, trained with ``Settings(multi_label=True)``,
    gives each class its own probability. Both kinds can `predict` and `detect`.

    Attributes
    ----------
    info : dict
        How the model was trained. Among its keys are "settings", the chosen "lam", "tau" and "C",
        and "skipped", which lists the files that were left out.

    Examples
    --------
    Train on twelve noisy tones, each half a second long:

    >>> import tempfile
    >>> import numpy as np
    >>> import soundfile
    >>> import acoustic_rot as ar
    >>> rng, rate = np.random.default_rng(0), 16_000
    >>> def tone(hertz):
    ...     wave = 0.3 * np.sin(2 * np.pi * hertz * np.arange(rate // 2) / rate)
    ...     return wave + rng.normal(0, 0.02, len(wave))
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = Path(name)
    ...     for label, hertz in [("low", 300), ("high", 3000)]:
    ...         (folder / "tones" / label).mkdir(parents=True)
    ...         for take in range(6):
    ...             soundfile.write(folder / "tones" / label / f"take{take}.wav", tone(hertz), rate)
    ...     settings = ar.Settings(lam=100, tau=100, C=100, cache=folder / "cache")
    ...     ar.train(folder / "tones", settings).save(folder / "tones.model")
    ...     model = ar.Model.load(folder / "tones.model")
    >>> model.classes, model.calibrated, model.multi_label
    (['high', 'low'], True, False)

    Label a new clip:

    >>> (prediction,) = model.predict((tone(300), rate))
    >>> prediction.label, prediction.probabilities["low"] > 0.5
    ('low', True)

    Label each half second of a longer recording, and then find its events:

    >>> recording = np.concatenate([tone(300), tone(300), tone(3000), tone(3000)]), rate
    >>> [(each.start, each.label) for each in model.predict(recording, window=0.5)]
    [(0.0, 'low'), (0.5, 'low'), (1.0, 'high'), (1.5, 'high')]
    >>> [event.label for event in model.detect(recording, merge=0.5)]
    ['low', 'high']
    """

    _parts: ModelParts
    info: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Model({len(self.classes)} classes, {self._parts.classifier.point}, {self.size})"

    @property
    def classes(self) -> list[str]:
        """The names of the classes, as a list of str."""
        return self._parts.classes

    @property
    def calibrated(self) -> bool:
        """Whether predictions have probabilities and, for a single-label model, a novelty score.

        That score is `Prediction.familiarity`. This is False if the model was trained on too few
        clips, on only the name of some class, or by acoustic-rot 0.1.
        """
        return self._parts.classifier.head.curve is not None

    @property
    def multi_label(self) -> bool:
        """Whether the model gives a clip any number of labels, each with its own probability."""
        return self._parts.windows is not None

    @property
    def size(self) -> Size:
        """How many numbers (`parameters`) and `bytes` the model's arrays hold, as a named tuple.

        The weights of a pretrained network are not counted.
        """
        return size_of(self._parts)

    @staticmethod
    def load(path: AnyPath, *, embed: Any = None) -> "Model":
        """Open a model file, from this release or an earlier one.

        The file holds no code, so opening it is safe whoever made it.

        Parameters
        ----------
        path : str or path-like
            A file that `save` or ``acoustic-rot train`` wrote.
        embed : str, path-like or callable, optional
            For a model that was trained with `embed`: the same function, or the place where its
            pretrained network is now. By default a network is opened by its recorded name.

        Returns
        -------
        Model

        Raises
        ------
        AcousticRotError
            If the file is unreadable, damaged, not a model or from a newer release, or if its
            network is missing or differs from the one that it was trained with.
        """
        return Model(*read_model(Path(path), embed))

    def save(self, path: AnyPath) -> None:
        """Write the model to one file, which `load` and the command line read.

        The file holds the names and features of training clips, but no audio and no network.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing one is replaced, except as said below.

        Raises
        ------
        AcousticRotError
            If an existing file's name suggests a recording or labels, or writing fails.
        """
        refuse_users_file(Path(path))
        write_model(self._parts, self.info, Path(path))

    def predict(
        self,
        paths: Recording | Iterable[Recording],
        *,
        window: float | None = None,
        reject: float | None = None,
        logmel: str | None = None,
        skip_bad: bool = False,
        encoding: str | None = None,
        n_jobs: int = -1,
    ) -> list[Prediction]:
        """Label each recording as a whole, or each of its segments.

        Parameters
        ----------
        paths : path, (samples, rate), DataFrame, or iterable of paths and pairs
            Audio files, `.npy` mel spectrograms, folders of them, or datasets' lists. Samples are
            an array of shape (time,) or (time, channels), with their rate in Hz.
        window : float, optional
            Label consecutive segments of this many seconds, instead of each whole recording. A
            remainder of under half a window joins the last segment.
        reject : float, optional
            Give the label "unknown" to clips unlike the training data, whose
            `Prediction.familiarity` is below this share, such as 0.05. About that share of the
            clips of known classes is rejected too. It needs a calibrated single-label model.
        logmel : {"log2", "ln", "log10", "db", "power"}, optional
            The scale of spectrogram files, if it differs from that of the training data.
        skip_bad : bool, default False
            Whether to leave out unusable files with a warning, instead of raising an error.
        encoding : str, optional
            The encoding of lists that are not Unicode, such as "cp1252". By default it is guessed.
        n_jobs : int, default -1
            The number of parallel workers. -1 means all cores.

        Returns
        -------
        list of Prediction
            The file, label, class scores and any times of each recording or segment, in order. It
            is a list even for a single recording.

        Raises
        ------
        AcousticRotError
            If an argument is invalid, or a file is unusable and `skip_bad` is not set.

        Warns
        -----
        AcousticRotWarning
            If a recording is flawed, as by silence, or differs much from the training clips in
            level, bandwidth or length.
        """
        shortest = self._parts.encoder.features.shortest_window
        if window is not None and check_number("window", window) < shortest:
            raise AcousticRotError(f"window: the value must be at least {shortest:.3g} seconds")
        self._check_rejection(reject)
        clips = Reader("evaluation", encoding, multi_label=self.multi_label).collect(paths)
        scanner = Scanner(self._parts, Workers(n_jobs), logmel, skip_bad)
        is_timed = bool(window) or any(clip.source.span for clip in clips)
        classes, predictions = self.classes, []
        for clip, answer in scanner.answers(clips, window):
            span = (None if window else clip.source.span) or (answer.start, answer.end)
            interval = span if is_timed else None
            predictions.append(prediction_of(answer, classes, clip.file, interval, reject))
        return predictions

    def detect(
        self,
        paths: Recording | Iterable[Recording],
        threshold: float | Mapping[str, float] | None = None,
        hop: float | None = None,
        *,
        only: Collection[str] | None = None,
        merge: float = 0.0,
        logmel: str | None = None,
        encoding: str | None = None,
        n_jobs: int = -1,
    ) -> list[Event]:
        """Find sound events, with their times, in recordings of any length.

        The model classifies overlapping windows, and an event lasts while its class's probability
        stays at or above the threshold. A single-label model must be calibrated. It uses windows as
        long as a typical training clip, and ignores those unlike the training data.

        Parameters
        ----------
        paths : path, (samples, rate), DataFrame, or iterable of paths and pairs
            Audio files, `.npy` mel spectrograms, folders of them, or datasets' lists. Samples are
            an array of shape (time,) or (time, channels), with their rate in Hz.
        threshold : float or dict of str to float, optional
            The probability from which an event counts, for all classes or by class. By default a
            multi-label model uses each class's own, and a single-label model uses 0.5.
        hop : float, optional
            The seconds from one window to the next, from one frame up to the window's length. The
            default is half a window.
        only : collection of str, optional
            The classes to look for. By default, all.
        merge : float, default 0.0
            Events of one class that are at most so many seconds apart become one.
        logmel : {"log2", "ln", "log10", "db", "power"}, optional
            The scale of spectrogram files, if it differs from that of the training data.
        encoding : str, optional
            The encoding of lists that are not Unicode, such as "cp1252". By default it is guessed.
        n_jobs : int, default -1
            The number of parallel workers. -1 means all cores.

        Returns
        -------
        list of Event
            The events in the order of the recordings, and within each by their start. Each has a
            file, a start and an end in seconds, a label and a peak probability.

        Raises
        ------
        AcousticRotError
            If an argument is invalid, the model is not calibrated, or no file is usable.

        Warns
        -----
        AcousticRotWarning
            If some files are unusable, and so are left out, or a recording is flawed or differs
            much from the training clips.
        """
        scanner = Scanner(self._parts, Workers(n_jobs), logmel)
        detector = Detector.of(scanner, threshold, hop, only, merge)
        clips = Reader("evaluation", encoding, multi_label=True).collect(paths)
        found = {each.clip: each for each in detector.detect(clips)}
        bad = [each.bad for each in found.values() if each.bad]
        if bad and len(bad) == len(found):
            raise BadFileError(bad)
        warn_of_skipped(bad)
        return [event for clip in clips for event in found[clip].events]

    def _check_rejection(self, reject: float | None) -> None:
        """Raise `AcousticRotError` unless this model can label novel clips as "unknown".

        `reject` is the share of clips of known classes that may be lost in that way. It must be
        below 1, and needs a calibrated single-label model. None and 0 reject nothing, and always
        pass.
        """
        if reject is None or check_number("reject", reject, zero=True) == 0:
            return
        if reject >= 1:
            raise AcousticRotError(f"reject: give a share below 1, such as 0.05, not {reject:g}")
        if self.multi_label:
            raise AcousticRotError(
                "reject: this option needs a single-label model. A multi-label model already gives "
                "no label where it finds no class"
            )
        if not self.calibrated:
            raise AcousticRotError(f"reject: {UNCALIBRATED}")
        if UNKNOWN in self.classes:
            warn(
                f"reject: one of the model's classes is called {UNKNOWN!r}, as rejected clips are. "
                "Only the familiarity tells them apart"
            )


def parts_of(model: Model) -> ModelParts:
    """Return a model's internals: its feature extractor, classifier and training clips' details.

    This is a function, to keep them out of the public interface.
    """
    return model._parts


def refuse_users_file(path: Path) -> None:
    """Raise `AcousticRotError` if the output `path` exists, and is named like audio or labels.

    A slip such as `--out *.wav` must not destroy such a file, even if this run does not read it.
    """
    is_text = path.suffix.lower() in LABEL_SUFFIXES and not zipfile.is_zipfile(path)
    if (is_recording(path.name) or is_text) and path.is_file():
        what = "the file may hold labels" if is_text else "the file is a recording"
        raise AcousticRotError(f"{path}: {what}, and writing would destroy it. Choose another name")
