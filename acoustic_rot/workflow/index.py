"""The public `Index` class, for searching a collection of recordings from Python."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.encoders.screening import warn_of_skipped
from acoustic_rot.index.hits import Hit
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.settings.keys import Settings, changed, checked_settings
from acoustic_rot.workflow.by_example import find, suggest_windows
from acoustic_rot.workflow.indexing import build, summary
from acoustic_rot.workflow.run import Run


@dataclass(frozen=True, repr=False)
class Index:
    r"""A searchable index of a collection of recordings, for query by example or by text.

    An index is a folder that holds a short embedding of every window of every recording, and no
    audio. The collection is encoded once, and searches then read only the embeddings. Get an index
    from `Index.build` or `Index.load`, and not from the constructor.

    An `Index` is path-like, so it can be given wherever an index's folder can, such as for
    `unlabelled` in `train`. It shows the folder as it was when it was opened.

    See Also
    --------
    train : Train a detector from examples and an index.

    Examples
    --------
    Write 20 s of noise with whistles at 3, 9 and 15 s, and index it:

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import soundfile
    >>> from acoustic_rot import Index, Settings
    >>> temporary = tempfile.TemporaryDirectory()
    >>> folder = Path(temporary.name)
    >>> time = np.arange(20 * 22_050) / 22_050
    >>> whistles = np.sin(2 * np.pi * 3000 * time) * (abs(time % 6 - 3) < 0.3)
    >>> noise = np.random.default_rng(0).normal(size=len(time))
    >>> soundfile.write(folder / "dawn.wav", 0.2 * whistles + 0.01 * noise, 22_050)
    >>> index = Index.build(folder / "dawn.wav", folder / "index", Settings(cache=folder / "cache"))

    Annotate the first whistle, and find the other two:

    >>> labels = folder / "labels.csv"
    >>> _ = labels.write_text("file,start,end,label\ndawn.wav,2.7,3.3,whistle\n")
    >>> hits = index.find(labels, top=2)
    >>> sorted((hit.label, round((hit.start + hit.end) / 2)) for hit in hits)
    [('whistle', 9), ('whistle', 15)]

    Ask for other sounds to label:

    >>> len(index.suggest(3, labels))
    3
    >>> temporary.cleanup()
    """

    _stored: StoredIndex
    _settings: Settings

    def __repr__(self) -> str:
        return f"Index({str(self._stored.folder)!r}, {summary(self._stored)})"

    def __fspath__(self) -> str:
        return str(self._stored.folder)

    @staticmethod
    def build(paths: Any, out: AnyPath, settings: Settings | None = None) -> "Index":
        """Build a search index of recordings in the folder `out`, or bring one up to date.

        An index holds a short embedding of every window of audio, for query by example. The first
        build fixes the windows, the features and the distance. It learns the distance from about
        4000 windows, so give it a fair share of the collection. Later builds encode only new and
        changed files, and drop the recordings that are gone from a folder in `paths`. They also
        redo any recording whose stored vectors are damaged. Adding recordings of a higher sample
        rate builds the whole index anew.

        Parameters
        ----------
        paths : str, path-like, or a list of these
            Audio files, folders of them, or files that list them. A recording that cannot be used
            is left out, with a warning.
        out : str or path-like
            The index's folder. It must be an index already, be empty, or not exist yet.
        settings : Settings, optional
            `segment` is the window length in seconds (by default 1, with a hop of half a window).
            `band` and `channel` choose what is analysed, and `embed` adds a pretrained network.
            `jobs`, `cache` and `scheduler` say where the work is done. The preset is "best" unless
            `settings` names one. With "pretrained", the index can also be searched by text.

        Returns
        -------
        Index
            The updated index. Its searches use `settings` too, but always run on this machine.

        Raises
        ------
        AcousticRotError
            If no recording can be used, `out` holds other files, or a given setting differs from
            what an existing index was built with.
        """
        settings = checked_settings(settings, preset="best")
        stored, bad = build(paths, Path(out), settings)
        warn_of_skipped(bad)
        # Searching an index is too little work for a cluster.
        return Index(stored, changed(settings, scheduler=None))

    @staticmethod
    def load(path: AnyPath, *, embed: Any = None) -> "Index":
        """Open a search index that `Index.build` wrote. It holds no code, so none is run.

        Parameters
        ----------
        path : str or path-like
            The index's folder.
        embed : str, path-like or callable, optional
            For an index with a network: the function that it was built with, or where its network
            is now, as for `Model.load`. It is needed only to encode words, and examples from
            outside the index.

        Returns
        -------
        Index
            The index, whose searches use the default settings.

        Raises
        ------
        AcousticRotError
            If `path` is not an index, or the index is empty, damaged or from a newer release.
        """
        return Index(StoredIndex(Path(path), embed), Settings())

    def find(self, labels: Any = None, top: int = 20, *, text: Any = None) -> list[Hit]:
        """Return the windows of the indexed audio that best fit each class's examples or words.

        A kernel ridge classifier is fitted to the labelled windows, with unlabelled ones as weak
        negatives. Its best windows are then re-ranked for diversity, so that one sound event gives
        one hit, and the hits are spread over the recordings. A window that has a verdict for a
        class is not returned for that class again. Words give prior scores, which the classifier
        corrects.

        Parameters
        ----------
        labels : str, path-like or DataFrame, optional
            Any dataset: example clips in a folder for each class, annotated recordings, or a table
            of verdicts (yes, no or unsure) on earlier hits. A single recording, or a folder of only
            recordings, gives its name to the class. Examples need not be in the index.
        top : int, default 20
            The largest number of hits for each class.
        text : str, list of str, or dict, optional
            Descriptions of sounds in plain English, such as "glass breaking", each of which also
            names its class. "glass=a window breaks", or a dict from labels to descriptions, gives
            the class another name. The index must have been built with the preset "pretrained".

        Returns
        -------
        list of Hit
            The hits of each class in turn, the best first. A hit is a named tuple of `file`,
            `start` and `end` (in seconds), `label` and `score`. A score ranks, and is not a
            probability.

        Raises
        ------
        AcousticRotError
            If `labels` cannot be read, no class has an example or words, or the index cannot be
            searched by text.
        """
        with Run(self._settings) as run:
            return find(run, self._stored, labels, text, top)

    def suggest(self, count: int = 20, labels: Any = None, *, unusual: bool = False) -> list[Hit]:
        """Return typical and varied windows, or unusual ones, for a person to label.

        The windows are chosen from a random sample by greedy facility location, so that together
        they represent as much of the collection's sound as they can, apart from its background.

        Parameters
        ----------
        count : int, default 20
            The largest number of windows.
        labels : str, path-like or DataFrame, optional
            The labels so far, as for `find`. Their intervals in indexed recordings are not
            suggested, and sounds like those are less likely to be.
        unusual : bool, default False
            Whether to return instead the sounds that are least like the rest: those farthest from
            their three nearest neighbours. This works far better under the preset "pretrained".

        Returns
        -------
        list of Hit
            The windows, in the order in which they were chosen. Each has a `file`, a `start` and an
            `end` (in seconds). Its `label` is empty, and its `score` is None.
        """
        with Run(self._settings) as run:
            return suggest_windows(run, self._stored, labels, count, unusual=unusual)


def stored_of(index: Index) -> StoredIndex:
    """Return the internal reader of the files on disk that the public `Index` object wraps."""
    return index._stored
