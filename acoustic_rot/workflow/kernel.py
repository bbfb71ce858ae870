"""Computing a kernel matrix for use elsewhere."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.folds import with_any_folds
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.distances.cached import cached_matrices
from acoustic_rot.distances.distance import warn_unconverged
from acoustic_rot.errors import AcousticRotError, tell, warn
from acoustic_rot.files.atomic import check_writable, refuse_inputs
from acoustic_rot.learn.fitting import Fitter
from acoustic_rot.learn.tuning import Learner
from acoustic_rot.report.kernel_files import (
    UNTESTED,
    Export,
    ExportedClips,
    check_target,
    files_of,
    fold_file,
    write_kernel,
)
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.settings.keys import (
    Settings,
    checked_settings,
    lam_grid,
    recorded_settings,
    with_papers_choices,
)
from acoustic_rot.streams.catalogue import any_learned
from acoustic_rot.util.arrays import Ints
from acoustic_rot.workflow.preparation import Prepared, prepare
from acoustic_rot.workflow.run import Run

_BEYOND_THE_KERNEL = (
    "Beyond this kernel, `best` uses a least-squares SVM, and trains it on copies of the clips in "
    "imitated rooms and backgrounds too. So an SVC on it will not give `search`'s score."
)


def export_kernel(
    data: Any,
    out: AnyPath,
    settings: Settings | None = None,
    *,
    test: Any = None,
    per_fold: bool = False,
    repair: bool = False,
) -> list[Path]:
    """Write the kernel of `data` × `data`, and of `test` × `data`. Returns the files written.

    The suffix of `out` names the format: .npz, .csv, .mat or .libsvm. Unless `settings` fixes
    them, λ and τ are the preset's values or, where it has grids, the paper's choices.

    Args:
        per_fold: Write each fold's two matrices, as in k.fold1.npz, with all that is learned
            taken from its training clips. `out` itself is then written only for `test`.
        repair: Take out the negative eigenvalues, as kernel PCA needs.
    """
    settings, out = checked_settings(settings), Path(out)
    point = _single_point(settings)
    check_target(out)
    check_writable(out)
    is_learned = any_learned(settings.streams) or bool(settings.embed) or settings.channel == "both"
    is_whole = test is not None or not per_fold
    with Run(with_papers_choices(settings), files_of(out) if is_whole else ()) as run:
        role = "development" if is_learned or per_fold else "any"
        dataset = run.read(data, role, only_folds=test is None and (per_fold or not is_learned))
        tested = None if test is None else run.read(test, "evaluation", dataset.labels.classes)
        dataset = dataset if is_whole else dataset.within_folds()
        numbers = range(1, (len(dataset.folds) or settings.folds) + 1) if per_fold else ()
        outputs = [path for number in numbers for path in files_of(fold_file(out, number))]
        refuse_inputs(outputs, chain(dataset.files(), tested.files() if tested else ()))
        for path in outputs:
            check_writable(path)
        check = partial(_require_room, out, repair)
        prepared = prepare(run, dataset, tested, needs_folds=per_fold, check=check)

        exporter = _Exporter(run, prepared, recorded_settings(settings) | point)
        written: list[Path] = []
        for path, export in exporter.exports(out, per_fold=per_fold, is_whole=is_whole):
            if not (repair or written) and export.is_indefinite():
                tell(
                    f"{path}: has negative eigenvalues. An SVM copes; for kernel PCA, add --repair"
                )
            written += write_kernel(path, export.repaired() if repair else export)
    if is_learned and not per_fold:
        warn(
            f"{out}: the ground cost was learned from the labels of {dataset.root}, so "
            "cross-validating on this matrix gives too high a score; use --per-fold or --test"
        )
    if settings.adaptive:
        tell(_BEYOND_THE_KERNEL)
    if per_fold:
        _warn_of_other_folds(out, len(prepared.training.dataset.folds))
    return written


class _Exporter:
    """`recorded` holds the settings, with one regularizer, λ and τ."""

    def __init__(self, run: Run, prepared: Prepared, recorded: dict[str, Any]) -> None:
        self._run, self._prepared, self._recorded = run, prepared, recorded
        training, settings = prepared.training, run.settings
        fitter = Fitter.of(training, recorded["regularizer"], settings, run.workers, run.store)
        self._fitter, self._dataset = fitter, training.dataset
        if all(clip.label for clip in self._dataset.clips):
            self._dataset = with_any_folds(self._dataset, settings.folds, settings.seed)

    def exports(
        self, out: Path, *, per_fold: bool, is_whole: bool
    ) -> Iterator[tuple[Path, Export]]:
        for at in range(len(self._dataset.folds)) if per_fold else ():
            yield fold_file(out, at + 1), self._of_fold(at)
        if is_whole:
            yield out, self._of_all()

    def _of_fold(self, at: int) -> Export:
        fold, lam = self._dataset.folds[at], self._recorded["lam"]
        split = self._adapted(fold).under(copies=0.0).split(fold, [lam])
        train, test = (
            ExportedClips(split.matrices[lam], rows, split.columns, self._clips(own))
            for rows, own in zip(split.rows, fold, strict=True)
        )
        return self._export(train, test, fold.train, fold=self._dataset.fold_titles[at])

    def _of_all(self) -> Export:
        everything = np.arange(len(self._dataset.clips))
        distance = self._adapted(None).distance(everything, self._recorded["lam"])
        sides: list[ExportedClips] = []
        for part in filter(None, [self._prepared.training, self._prepared.test]):
            rows = np.arange(len(part.labels))
            mapped, columns = (
                part.batch.take(rows, distance.map),
                sides[0].matrix.rows if sides else None,
            )
            (matrix,) = cached_matrices(
                [distance], mapped, columns, self._run.workers, self._run.store
            )
            sides.append(ExportedClips(matrix, rows, everything, part.dataset.clips))
        return self._export(sides[0], sides[1] if sides[1:] else None, everything)

    def _adapted(self, fold: Fold | None) -> Fitter:
        is_learned = any_learned(self._fitter.adaptation.weights)
        return Learner.of(self._fitter, fold).fitter if is_learned else self._fitter

    def _clips(self, indices: Ints) -> list[Clip]:
        return [self._dataset.clips[at] for at in indices]

    def _export(
        self, train: ExportedClips, test: ExportedClips | None, trained: Ints, **others: str
    ) -> Export:
        matrices = {id(side.matrix): side.matrix for side in filter(None, [train, test])}.values()
        unconverged, distance = sum(each.unconverged for each in matrices), train.matrix.distance
        warn_unconverged(unconverged, sum(each.pairs for each in matrices), str(distance.solver))
        recorded = self._recorded | others
        recorded |= {"weights": distance.weights, "unconverged": unconverged}
        recorded["skipped"] = [bad._asdict() for bad in self._prepared.skipped]
        dataset, numbers = self._dataset, self._dataset.fold_numbers
        folds = [numbers[at] or UNTESTED for at in trained]
        classes = sorted({clip.label for clip in dataset.clips if clip.label})
        return Export(
            train, test, self._recorded["tau"], recorded, folds, dataset.fold_titles, classes
        )


def _warn_of_other_folds(out: Path, count: int) -> None:
    if (stale := fold_file(out, count + 1)).exists():
        warn(f"{stale}: is of an earlier export, since this one has {count} folds. Delete it")


def _require_room(
    out: Path, repair: bool, run: Run, training: Dataset, test: Dataset | None
) -> None:
    columns = len(training.clips)
    check_target(out, max(columns, len(test.clips) if test else 0), columns)
    run.require_room(columns, 1, trains=False)
    if repair:
        require_memory(4 * 8 * columns**2, f"Repairing a kernel of {columns:,} clips", "")


def _single_point(settings: Settings) -> dict[str, Any]:
    """A grid is an error, unless it is only the preset's."""
    settings, regularizer = with_papers_choices(settings), settings.regularizer[0]
    lams, taus = lam_grid(settings, regularizer), settings.tau
    for name, values in {"regularizer": settings.regularizer, "lam": lams, "tau": taus}.items():
        if len(values) > 1:
            raise AcousticRotError(f"{name}: a kernel takes one value; `search` compares several")
    if settings.multi_label:
        raise AcousticRotError(
            "multi_label: is for search and train; a kernel has one label a clip"
        )
    if settings.landmarks:
        raise AcousticRotError("landmarks: an exported kernel is exact; leave this setting out")
    return {"regularizer": regularizer, "lam": lams[0], "tau": taus[0]}
