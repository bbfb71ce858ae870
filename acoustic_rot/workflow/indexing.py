"""Build or update an index: check the inputs, learn the embedding if it is new, and encode."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.names import is_hidden
from acoustic_rot.encoders.catalogue import CLAP_STREAMS, NETWORK_STREAMS
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.screening import screen
from acoustic_rot.errors import (
    AcousticRotError,
    BadFile,
    BadFileError,
    counted,
    first_few,
    inform,
    warn,
)
from acoustic_rot.features.settings import PAPER_BANDS, FeatureSettings, Windows
from acoustic_rot.features.traits import Traits
from acoustic_rot.files.atomic import check_writable, locked
from acoustic_rot.files.paths import absolute
from acoustic_rot.index.building import IndexUpdate
from acoustic_rot.index.database import WINDOWS
from acoustic_rot.index.rates import can_be_rebuilt, downsampled, highest_rate, warn_of_downsampled
from acoustic_rot.index.sampling import KnownFiles, Sampler, learn_imputer
from acoustic_rot.index.space import SAMPLE_WINDOWS, EmbeddingSpace, learn_space
from acoustic_rot.index.storage import StoredIndex, is_index, without_network
from acoustic_rot.index.writing import create, take_over
from acoustic_rot.model.prior import EMBEDDING
from acoustic_rot.settings.keys import Settings, given_network, is_given, uses_clap
from acoustic_rot.workflow.preparation import encoder_of
from acoustic_rot.workflow.run import Run

# The default window length in seconds, before it is scaled to the speed of the features' frames.
_WINDOW_SECONDS = 1.0
# A build holds a lock on this file in the index's folder.
_LOCK = ".lock"


def summary(index: StoredIndex) -> str:
    """Return one line with the index's numbers of recordings, hours and windows."""
    hours = sum(each.seconds for each in index.recordings) / 3600
    windows = f"{counted(len(index), 'window')} of {index.space.windows.length:g} s"
    return f"{counted(len(index.recordings), 'recording')}, {hours:,.2f} hours, {windows}"


def build(paths: Any, folder: Path, settings: Settings) -> tuple[StoredIndex, list[BadFile]]:
    """Build or update the search index in `folder`, which holds an embedding of each audio window.

    `paths` names audio files, folders of them, or files that list them. Return (the opened index,
    the files that could not be used). Raise `BadFileError` if no file is usable or the index stays
    empty.
    """
    _check_folder(folder)
    with Run(settings) as run:
        clips, bad = _whole_files(run.collect(paths))
        if not clips:
            raise BadFileError(bad)
        given = [paths] if isinstance(paths, str | PathLike) else paths
        folders = [Path(each) for each in given if isinstance(each, str | PathLike)]
        # Only a new file is checked for. The index's own files grow in place, and may be open.
        check_writable(folder / "new")
        with (folder / _LOCK).open("ab", buffering=0) as lock, locked(lock):
            network = given_network(settings)
            if is_index(folder):
                require_same_settings(StoredIndex(folder, network, to_update=True), settings)
            update = _updated(run, folder, clips, folders)
            update.report()
            # A `StoredIndex` is a snapshot, so only a new one shows the update.
            if not len(index := StoredIndex(folder, network, to_update=True)):
                raise BadFileError(bad + update.bad)
            higher = downsampled(index)
            if not index.space.has_checksums:  # Format 1 was meant to downsample some recordings.
                new = {absolute(Path(file)) for file in update.traits}
                higher = [file for file in higher if absolute(Path(file)) in new]
            if higher and can_be_rebuilt(index):
                index = _rebuilt(run, index, higher)
            else:
                warn_of_downsampled(index, higher)

    index.warn_if_unfinished()
    _warn_of_contents(index, update.traits)
    return index, bad + update.bad


def _updated(
    run: Run,
    folder: Path,
    clips: list[Clip],
    folders: Sequence[Path],
    like: EmbeddingSpace | None = None,
) -> IndexUpdate:
    """Add the clips to the index in `folder`, and drop the recordings that are gone from `folders`.

    If there is no index yet, one is made, with the features and windows of `like` if that is given.
    """
    known, network = KnownFiles(), given_network(run.settings)
    if is_index(folder):
        space = (index := StoredIndex(folder, network, to_update=True)).space
        clips, _, misfits = _with_same_bands(run, clips, space.encoder.features, space.bands)
    else:
        encoder, windows = (like.encoder, like.windows) if like else _encoder_and_windows(run)
        clips, bands, misfits = _with_same_bands(run, clips, encoder.features, None)
        create(folder, _learned_space(run, encoder, windows, clips, bands, known))
        index = StoredIndex(folder, network, to_update=True)
    update = IndexUpdate(index, known)
    update.bad += misfits
    update.run(clips, folders, run.workers)
    return update


def _rebuilt(run: Run, index: StoredIndex, higher: Sequence[str]) -> StoredIndex:
    """Build an index anew, up to the sample rate of its recordings `higher`, and return it.

    The new one is built in a folder beside it, so an interruption leaves the old one as it was.
    """
    inform(
        f"{first_few(higher, 3)}: the sample rate is above that of {index.folder}, so the whole "
        "index is built anew, to find the higher sounds too"
    )
    folder = absolute(index.folder)
    new = folder.with_name(f".{folder.name}.rebuilding")
    shutil.rmtree(new, ignore_errors=True)  # It would be left from an interrupted run.
    new.mkdir()
    if bad := _updated(run, new, index.clips(), (), index.space_with_network).bad:
        raise BadFileError(bad, f"{index.folder} was not built anew")
    take_over(index, new)
    return StoredIndex(index.folder, given_network(run.settings), to_update=True)


def require_same_settings(index: StoredIndex, settings: Settings) -> None:
    """Raise if the user gave a setting that differs from what the index was built with."""
    features, length = index.space.encoder.features, index.space.windows.length
    fixed = {"segment": length, "features": features.kind}
    fixed |= {key: getattr(features, key) for key in ("band", "channel", "floor_db", "logmel")}
    for key, value in fixed.items():
        if is_given(settings, key) and getattr(settings, key) != value:
            raise AcousticRotError(
                f"{index.folder}: the index was built with {key} = {value}, not "
                f"{getattr(settings, key)}. Leave that setting out, or build another index"
            )
    if uses_clap(settings) and not index.space.has_contexts:
        raise without_network(index)
    if given_network(settings):
        _ = index.space_with_network  # Loading the network raises if it is a different one.


def _check_folder(folder: Path) -> None:
    """Raise unless a search index may be written to `folder` without mixing with other files.

    It must be an index already, not exist, or hold only hidden files and an unfinished index's.
    """
    if folder.exists() and not folder.is_dir():
        raise AcousticRotError(f"{folder}: this is a file, but an index needs a folder of its own")
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    if not is_index(folder) and any(name != WINDOWS and not is_hidden(name) for name in names):
        raise AcousticRotError(f"{folder}: the folder holds other files. Give the index its own")


def _whole_files(clips: Sequence[Clip]) -> tuple[list[Clip], list[BadFile]]:
    """Return (one whole-file clip for each distinct file of `clips`, the paths that are not files).

    Raise an error if some clip is samples in memory, and so has no path.
    """
    if not all(clip.path for clip in clips):
        raise AcousticRotError("paths: an index refers to files, so save the samples first")
    paths = {absolute(clip.path): clip.path for clip in clips if clip.path}
    good, bad = [], []
    for path in paths.values():
        if path.is_file():
            good.append(Clip(str(path), Source(path)))
        else:
            cause = "this is not a regular file" if path.exists() else "the file is missing"
            bad.append(BadFile(str(path), cause))
    return good, bad


def _with_same_bands(
    run: Run, clips: list[Clip], features: FeatureSettings, bands: int | None
) -> tuple[list[Clip], int, list[BadFile]]:
    """Return the clips with the same number of mel bands, that number, and the unusable files.

    `bands` is the number that an existing index requires, or None for a new one. Only stored
    spectrograms can differ, so a collection of audio is left to be checked as it is read.
    """
    if bands in (None, features.bands) and not any(c.source.is_spectrogram for c in clips):
        return clips, features.bands, []
    screened = screen(clips, features, run.threads, run.store, bands=bands, any_length=True)
    if not screened.good:
        raise BadFileError(list(screened.bad.values()))
    return [each.clip for each in screened.good.values()], screened.bands, [*screened.bad.values()]


def _encoder_and_windows(run: Run) -> tuple[CombinedEncoder, Windows]:
    """Return the feature extractor of a new index, and its windows' length and hop."""
    encoder = encoder_of(run)
    # Only streams with one vector for each window are kept. Transport between the phases of two
    # windows would take most of the time, and finds no better hits.
    kept = [name for name in encoder.streams if name in (*encoder.averaged, *NETWORK_STREAMS)]
    if uses_clap(run.settings):
        # Beside CLAP the foreground streams only cost time, as does clustering its few time steps.
        kept = [name for name in kept if not name.startswith("foreground_")]
        means = {
            s: replace(own, components=1) for s, own in encoder.streams.items() if s in CLAP_STREAMS
        }
        encoder = replace(encoder, streams=encoder.streams | means)
    if not set(kept) - {EMBEDDING}:
        raise AcousticRotError("index: an index needs averaged streams, so use --preset best")
    encoder = replace(encoder.only(kept), averaged=tuple(kept))
    # Contexts that do not overlap take half the time, and find as much.
    encoder = encoder.with_features(in_context=uses_clap(run.settings), contexts_overlap=False)
    length = run.settings.segment or _WINDOW_SECONDS / encoder.features.speed
    return encoder, Windows(length, length / 2)


def _learned_space(
    run: Run,
    encoder: CombinedEncoder,
    windows: Windows,
    clips: list[Clip],
    bands: int,
    known: KnownFiles,
) -> EmbeddingSpace:
    """Learn a new index's embedding of audio windows, without labels, from a sample of the clips.

    The result holds the feature extractor, the `windows`, and the projections. `bands` is the
    number of mel bands. Durations and features that are computed on the way are left in `known`.

    As in any detector, the features ignore gain and DC offset. They reach as high as the recordings
    of the highest sample rate, from which the missing bands of all other audio are imputed.
    """
    most_rate, fullest = highest_rate(clips, encoder.features.rate)
    encoder = encoder.with_features(centred=True, levelled=True, most_rate=most_rate)
    encoder = encoder.with_features(bands=bands) if bands == PAPER_BANDS else encoder
    imputer = learn_imputer(fullest, encoder.features, windows, run.threads) if fullest else None
    encoder, seed = replace(encoder, imputer=imputer), run.settings.seed
    sample = Sampler(encoder, windows, run.workers, known).draw(clips, seed)
    return learn_space(sample, encoder, windows, bands, run.threads, seed)


def _warn_of_contents(index: StoredIndex, encoded: dict[str, Traits]) -> None:
    """Warn if the index has duplicate files or low sample rates, or has outgrown its embedding.

    The last means that the embedding was learned from far fewer windows than are now available.
    `encoded` maps the name of each newly added file to its recording conditions, such as its rate.
    """
    numbers = range(len(index.recordings))
    if copies := [str(index.path(at)) for at in numbers if index.copies_of(at)[0] != at]:
        warn(
            f"{index.folder}: the index holds copies of other recordings, so their events count "
            f"twice: {first_few(copies, 3)}"
        )
    usual = index.space.encoder.features.most_rate or index.space.encoder.features.rate
    if low := [name for name, traits in encoded.items() if 0 < traits.rate < usual]:
        warn(
            f"{first_few(low, 3)}: the sample rate is below the index's {usual:g} Hz, so "
            "sounds that reach higher than half of their rate are found less well there"
        )
    learned_from = index.space.learned_from
    if 4 * learned_from < min(SAMPLE_WINDOWS, len(index)):
        warn(
            f"{index.folder}: the index's distance was learned from only {learned_from:,} windows. "
            "For better hits, build a new index"
        )
