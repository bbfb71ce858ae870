"""Building a review session from an index or recordings, a table, and optional examples."""

import statistics
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.datasets.text.label_cells import NOTHING
from acoustic_rot.datasets.text.values import NO, UNSURE, YES
from acoustic_rot.datasets.verdicts.history import PAGE, HistoryEntry
from acoustic_rot.datasets.verdicts.rows import Changes, VerdictRow
from acoustic_rot.datasets.verdicts.table import VerdictTable
from acoustic_rot.errors import AcousticRotError, counted, inform
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.files.paths import absolute
from acoustic_rot.index.attribution import saved_at
from acoustic_rot.index.storage import StoredIndex, is_index
from acoustic_rot.model.scanner import rough_seconds
from acoustic_rot.review.pools import ClipPool, IndexPool, RecordingPool
from acoustic_rot.review.precision import PrecisionSampler
from acoustic_rot.review.progress import PAGE_SIZE
from acoustic_rot.review.session import ReviewSession
from acoustic_rot.settings.keys import given_network
from acoustic_rot.workflow.by_example import read_examples
from acoustic_rot.workflow.run import Run

# Recordings whose median length is at most this can be labelled as whole clips, in seconds.
_MAX_CLIP_SECONDS = 60
# That median is estimated from about this many recordings.
_LENGTH_PROBES = 20


def open_session(
    run: Run,
    path: Path,
    table: Path,
    examples: Path | None,
    command_line: Callable[..., str],
    sampler: PrecisionSampler | None = None,
) -> ReviewSession:
    """Return the session behind the web page on which a person listens to sounds and labels them.

    The session chooses the sounds to show, and saves each answer in `table`. Whether the task is
    single-label or multi-label is inferred from the recordings and the table.

    Parameters
    ----------
    run : Run
        Supplies the settings, the threads and the cache.
    path : Path
        A folder or list of recordings, or a search index of them from `acoustic-rot index`.
    table : Path
        The CSV file of segments, labels and yes/no/unsure verdicts. It need not exist yet.
    examples : Path or None
        Labelled examples to add to the table first.
    command_line : callable
        Turns the arguments of an `acoustic-rot` command into text that the user can run.
    sampler : PrecisionSampler, optional
        If given, only a random sample of the table's detections is shown, to measure precision.
    """
    if is_recording(table.name):
        raise AcousticRotError(f"{table}: this names a recording. Give a table, as in verdicts.csv")
    if not path.exists():
        raise AcousticRotError(f"{path}: there is no such file or folder")
    check_writable(table)
    index = StoredIndex(path, given_network(run.settings)) if is_index(path) else None
    clips = [] if index else run.collect(path, learns=False)
    recordings = [clip.path for clip in clips if clip.path]
    pool = IndexPool(run, index, table) if index else RecordingPool(recordings, path, table)
    verdicts = VerdictTable(table, pool.locate, run.settings.encoding)
    given = (
        None
        if not examples or absolute(examples) == absolute(table)
        else read_examples(run, examples)
    )
    saved = saved_at([table])
    verdicts.refresh()
    if isinstance(pool, IndexPool):
        # Once the table is written to, its date no longer tells which sounds its rows are about.
        pool.are_present(list(verdicts.history.rows.values()), saved)
        if given:
            pool.labeller.annotations(given)
    if given:
        _add_examples(verdicts, given)

    rows = list(verdicts.history.rows.values())
    open_rows = [row for row in rows if not row.verdict]
    has_open_rows = any(row.path in pool.recordings for row in open_rows)
    if open_rows and not has_open_rows:
        raise AcousticRotError(
            f"{table}: its rows without a verdict are of recordings that {path} does not hold, "
            f"such as {open_rows[0].path}. Give the folder or the index that holds them"
        )
    # A detector's rows are recognized by their first versions, since later ones may have verdicts.
    firsts = (versions[0] for versions in verdicts.history.versions.values())
    has_detections = any(row.score is not None or (row.label and not row.verdict) for row in firsts)
    if sampler:
        if all(row.score is None for row in rows):
            raise AcousticRotError(
                f"{table}: --sample needs probabilities, and the table has none. Run `detect` with "
                "--format csv"
            )
        sampler = sampler._replace(first_name=verdicts.history.first_name)
        # An index is used only for its recordings, since its hits are not part of the sample.
        pool, is_single_label = RecordingPool(list(pool.recordings), path, table), False
    elif index:
        is_single_label = len(index) == len(index.recordings) and _are_clip_labels(rows)
    elif is_single_label := _are_clip_labels(rows) and _are_short(clips):
        pool = ClipPool(run, clips, path, table)
        if not has_open_rows:
            inform(
                f"{path}: each clip gets one label. To find sounds within them, index them first"
            )
            # Encode the clips now, so that the progress and any errors appear in the terminal.
            pool.new_sounds([], PAGE_SIZE)
    elif not (has_open_rows or verdicts.history.conflicts):
        index_command = command_line("index", path, "--out", f"{absolute(path).name}.index")
        raise AcousticRotError(
            f"{table}: the table has no rows that await a verdict, and searching {path} needs an "
            f"index. Build one, and review that instead: {index_command}"
        )
    else:
        is_single_label = not has_detections  # The rows are then segments that `suggest` chose.

    if isinstance(pool, IndexPool):
        # It is no daemon, since Python must not exit while the network is being loaded.
        threading.Thread(target=pool.prepare_for_words).start()
    kind = [] if is_single_label else ["--multi-label"]
    unlabelled = ["--unlabelled", path] if index or is_single_label else []
    model = table.with_suffix(".model")
    command = command_line("train", table, *kind, *unlabelled, "--out", model)
    return ReviewSession(verdicts, pool, command, sampler, is_single_label=is_single_label)


def _are_clip_labels(rows: list[VerdictRow]) -> bool:
    """Return whether a label table's rows look like labels of whole clips, and not detections.

    That is so if every row with a label has a verdict, and only rows with the verdict "no" have a
    detector's score or start after 0 s.
    """
    return all(
        row.score is None and not row.start for row in rows if row.verdict != NO
    ) and not any(row.label and not row.verdict for row in rows)


def _are_short(clips: list[Clip]) -> bool:
    """Return whether the clips' estimated median length is at most 60 s, to suit one label each."""
    probes = clips[:: max(1, len(clips) // _LENGTH_PROBES)]
    return statistics.median(map(rough_seconds, probes)) <= _MAX_CLIP_SECONDS


def _add_examples(table: VerdictTable, dataset: Dataset) -> None:
    """Add the dataset's annotations to the label table, as rows with verdicts, and save it.

    An annotation is left out if the table has ever had a verdict on its segment and class.
    """

    def make() -> HistoryEntry | None:
        history, changes = table.history, Changes()
        for row in {row.key: row for clip in dataset.clips for row in _example_rows(clip)}.values():
            if any(old.verdict for _, old in history.versions_like(row)):
                continue  # The example was added before, and any later correction must stand.
            if known := history.rows_like(row):
                changes |= {number: own.annotated_as(row) for number, own in known.items()}
            else:
                changes[history.number_for(row, changes)] = row
        return HistoryEntry(PAGE, changes) if changes else None

    count = len(entry.changes) if (entry := table.change(make)) else 0
    inform(f"{table.path}: added {counted(count, 'row')} from {dataset.root}")


def _example_rows(clip: Clip) -> Iterator[VerdictRow]:
    """Yield a label table row for each annotated segment and class of a clip.

    The verdict is "yes" for a present class, "no" for an absent one, and "unsure" for a doubtful
    one. Audio that holds no class gets a "yes" for the label "nothing". No rows are yielded if the
    annotations are a detector's, and not a person's.
    """
    if not (clip.path and clip.by_person):
        return
    whole = [(*WHOLE, tuple(sorted(clip.untimed_labels)))]
    if clip.labels == () and clip.is_fully_known and not clip.denials:
        whole = [(*WHOLE, NOTHING[:1])]
    by_verdict = {YES: [*clip.events, *whole], NO: clip.denials, UNSURE: clip.doubts}
    for verdict, annotations in by_verdict.items():
        for start, end, labels in annotations:
            row = VerdictRow(absolute(clip.path), start, end, "", None, verdict)
            row = row._replace(start=None, end=None) if (start, end) == WHOLE else row
            yield from (row._replace(label=label) for label in labels)
            if verdict == NO and not labels:
                yield row._replace(label=NOTHING[0], verdict=YES)
