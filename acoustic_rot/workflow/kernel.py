"""Computing kernel matrices between clips, and exporting them for use in other tools."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.folds import with_any_folds
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.encoders.catalogue import any_learned, learned_costs
from acoustic_rot.errors import inform, warn
from acoustic_rot.files.atomic import check_writable, refuse_inputs
from acoustic_rot.kernels.cached import cached_matrices
from acoustic_rot.kernels.distance import Distance, warn_unconverged
from acoustic_rot.kernels.metric import unsupervised_metrics
from acoustic_rot.kernels.starting_weights import starting_weights
from acoustic_rot.learn.fitting import Fitter
from acoustic_rot.learn.tuning import Learner
from acoustic_rot.report.kernel_files import (
    UNTESTED,
    ExportedClips,
    KernelExport,
    check_target,
    export_paths,
    fold_file,
    refuse_users_table,
    write_kernel,
)
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.settings.keys import (
    Settings,
    changed,
    checked_settings,
    config_path,
    config_results,
    recorded_settings,
    with_papers_choices,
)
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Ints
from acoustic_rot.workflow.kernel_point import SearchedSystem, at_point, single_point
from acoustic_rot.workflow.preparation import Prepared, prepare, stream_names
from acoustic_rot.workflow.repeat import recorded_inputs
from acoustic_rot.workflow.run import Run

# These notes tell the user how an exported kernel may be used.
_LEARNED_WITHOUT_LABELS = (
    "its ground costs were learned without labels, so it is safe to cross-validate on. With "
    "--per-fold or --test they are learned from the training labels, which is more accurate"
)
_LEARNED_FROM_LABELS = (
    "its ground costs were learned from the training labels, so score on the test matrix. For "
    "cross-validation, use --per-fold"
)
_INDEFINITE = "the kernel has negative eigenvalues. An SVM copes; for kernel PCA, add --repair"
_BEYOND_THE_KERNEL = (
    "an SVC on this kernel will not give `search`'s score, since `best` uses kernel ridge "
    "regression, and also trains on clips augmented with simulated rooms and backgrounds"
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
    """Write the kernel matrix exp(-distance / τ) between all clips of a dataset.

    The distance is that of optimal transport between the clips' features, regularized with strength
    λ, and τ is the kernel width. Without `test` or `per_fold`, no ground cost or feature weight is
    learned from the labels, so the matrix is safe to cross-validate on. With either, a preset such
    as "best" learns them from the training labels, which is more accurate.

    Parameters
    ----------
    data : str, path, pandas.DataFrame or None
        The clips: a folder, a file that lists recordings, or a DataFrame with the columns of such a
        list. If `settings` were read from a search's results.json, None stands for that search's
        data and test set.
    out : str or path
        The file to write. Its suffix names the format: .npz, .csv, .mat or .libsvm. docs/formats.md
        describes them.
    settings : Settings, optional
        By default, the preset "standard". Unless you fix λ and τ, they are the search's choice if
        the settings come from a results.json, and otherwise the preset's values or, where the
        preset has a grid, those of Dessein, Papadakis and Rouas.
    test : str, path or pandas.DataFrame, optional
        A second dataset. Its kernel with `data`, shape (test clips, clips), is written too.
    per_fold : bool, default False
        Whether to write each fold's training and test matrices, to files such as k.fold1.npz for
        k.npz. All that is learned then comes from that fold's training clips. `out` itself is
        written only if there is a `test` set.
    repair : bool, default False
        Whether to set the kernel's negative eigenvalues to zero, as kernel PCA needs.

    Returns
    -------
    list of Path
        The files that were written. For .csv and .libsvm, the test matrix and the metadata have
        files of their own.

    Raises
    ------
    AcousticRotError
        If the data cannot be read, the output cannot be written, or the settings ask for several
        regularizers or values of λ or τ, for `multi_label` or for `landmarks`.

    Examples
    --------
    Export the kernel of noisy tones of two pitches, and read it back.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import soundfile
    >>> import acoustic_rot as ar
    >>> rng, time = np.random.default_rng(0), np.arange(44100) / 44100
    >>> def write_tones(folder):
    ...     for label, hertz in {"low": 300, "high": 3000}.items():
    ...         (folder / label).mkdir(parents=True)
    ...         for take in range(2):
    ...             samples = 0.3 * np.sin(2 * np.pi * hertz * time) + rng.normal(0, 0.02, 44100)
    ...             name = f"{folder.name}-{label}{take}.wav"
    ...             soundfile.write(folder / label / name, samples, 44100)
    ...     return folder
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     data, out = write_tones(Path(folder, "tones")), Path(folder, "kernel.npz")
    ...     (path,) = ar.export_kernel(data, out, ar.Settings(lam=100, tau=100, cache=folder))
    ...     with np.load(path) as stored:
    ...         kernel, labels = stored["kernel"], stored["labels"]
    >>> kernel.shape, labels.tolist()
    ((4, 4), ['high', 'high', 'low', 'low'])
    >>> bool(kernel[0, 1] > kernel[0, 2])
    True
    """
    settings, out = checked_settings(settings), Path(out)
    uses_labels, searched = test is not None or per_fold, None
    if (config := config_path(settings)) and (results := config_results(settings)):
        searched = SearchedSystem.of(config, results, settings)
        settings = changed(settings, landmarks=None)
        if data is None:
            inputs = recorded_inputs(config, results)
            data, test = inputs["data"], inputs.get("test") if test is None else test
    chosen = at_point(settings, searched.regularizer, searched.point) if searched else settings
    single_point(chosen)
    check_target(out)
    check_writable(out)
    is_learned = any_learned(stream_names(settings))
    is_whole = test is not None or not per_fold
    with Run(with_papers_choices(chosen), export_paths(out) if is_whole else ()) as run:
        role = "development" if per_fold or searched or (is_learned and uses_labels) else "any"
        dataset = run.read(data, role, only_folds=test is None and (per_fold or not is_learned))
        classes = dataset.labels.classes.tolist()
        tested = None if test is None else run.read(test, "evaluation", classes)
        dataset = dataset.within_folds() if test is None and (per_fold or searched) else dataset
        numbers = range(1, (len(dataset.folds) or settings.folds) + 1) if per_fold else ()
        fold_files = [fold_file(out, number) for number in numbers]
        outputs = [path for file in fold_files for path in export_paths(file)]
        refuse_inputs(outputs, chain(dataset.files(), tested.files() if tested else ()))
        for path in outputs:
            check_writable(path)
        for path in [out] * is_whole + fold_files:
            refuse_users_table(path)
        check = partial(_require_room, out, repair)
        prepared = prepare(run, dataset, tested, needs_folds=per_fold, check=check)

        exporter = _Exporter(run, prepared, settings, searched, uses_labels)
        written: list[Path] = []
        for path, export in exporter.exports(out, per_fold=per_fold, is_whole=is_whole):
            inform(f"{path}: {_describe_point(export.settings, is_searched=bool(searched))}")
            if not (repair or written) and export.is_indefinite():
                inform(f"{path}: {_INDEFINITE}")
            written += write_kernel(path, export.repaired() if repair else export)
    if is_learned and is_whole:
        inform(f"{out}: {_LEARNED_FROM_LABELS if uses_labels else _LEARNED_WITHOUT_LABELS}")
    if settings.adaptive:
        inform(_BEYOND_THE_KERNEL)
    count = len(prepared.training.dataset.folds)
    if per_fold and (stale := fold_file(out, count + 1)).exists():
        warn(f"{stale}: it is from an earlier export, since this one has {count} folds. Delete it")
    return written


def _describe_point(recorded: dict[str, Any], *, is_searched: bool) -> str:
    """Return text such as "hell, lam 100, tau 10" for the kernel's hyperparameters in `recorded`.

    If a grid search chose them (`is_searched`), and the SVM's cost C has one value, that is added.
    """
    point = "{regularizer}, lam {lam:g}, tau {tau:g}".format(**recorded)
    has_cost = is_searched and len(recorded["C"]) == 1
    return point + (f"; the search's SVM had C {recorded['C'][0]:g}" if has_cost else "")


@dataclass
class _Exporter:
    """A maker of the kernel matrices of one run.

    Attributes
    ----------
    settings
        The user's settings, which may still have grids. Those of `run` have a single λ and τ.
    searched
        The earlier search that chose among those grids, or None if there was none.
    uses_labels
        Whether ground costs and stream weights may be learned from the training labels.
    """

    run: Run
    prepared: Prepared
    settings: Settings
    searched: SearchedSystem | None
    uses_labels: bool

    def __post_init__(self) -> None:
        run, training, own = self.run, self.prepared.training, self.run.settings
        self._fitter = Fitter.of(training, own.regularizer[0], own, run.workers, run.store)
        self._dataset = training.dataset
        if all(clip.label for clip in self._dataset.clips):
            self._dataset = with_any_folds(self._dataset, own.folds, own.seed)

    def exports(
        self, out: Path, *, per_fold: bool, is_whole: bool
    ) -> Iterator[tuple[Path, KernelExport]]:
        """Compute the kernel matrices to export, and yield (file to write, matrices with metadata).

        With `per_fold`, each cross-validation fold gives one, for a file named after `out`. With
        `is_whole`, a last one covers all the clips, and is for `out` itself.
        """
        searched, count = self.searched, len(self._dataset.folds)
        if per_fold:
            points = searched.points_for(self._dataset) if searched else [None] * count
            for at, point in enumerate(points):
                yield fold_file(out, at + 1), self._of_fold(at, self._recorded(point))
        if is_whole:
            yield out, self._of_all(self._recorded(searched.point if searched else None))

    def _recorded(self, point: dict[str, float] | None) -> dict[str, Any]:
        """Return the settings, by name, to store with an exported kernel, with a single λ and τ.

        `point` holds the "lam", "tau" and "C" that an earlier grid search chose, or is None.
        """
        settings = self.settings
        if point:
            settings = at_point(settings, self._fitter.regularizer, point)
        return recorded_settings(settings) | single_point(settings)

    def _of_fold(self, at: int, recorded: dict[str, Any]) -> KernelExport:
        """Return the training and test kernel matrices of fold number `at`, counted from 0.

        The distance is learned from that fold's training clips alone. `recorded` holds the settings
        to store with the matrices, whose "lam" and "tau" are used to compute them.
        """
        fold, lam, clips = self._dataset.folds[at], recorded["lam"], self._dataset.clips
        split = self._adapted(fold).under(copies=0.0).split(fold, [lam])
        train, test = (
            ExportedClips(split.matrices[lam], rows, split.columns, [clips[i] for i in own])
            for rows, own in zip(split.rows, fold, strict=True)
        )
        recorded = recorded | {"fold": self._dataset.fold_titles[at]}
        return self._export(train, test, fold.train, recorded)

    def _of_all(self, recorded: dict[str, Any]) -> KernelExport:
        """Return the kernel matrix between all training clips, and that of any test set with them.

        `recorded` holds the settings to store with the matrices, whose "lam" and "tau" are used to
        compute them.
        """
        run, everything, lam = self.run, np.arange(len(self._dataset.clips)), recorded["lam"]
        if self.uses_labels:
            distance = self._adapted(None).distance(everything, lam)
        else:
            distance = self._distance_without_labels(everything, lam)
        sides: list[ExportedClips] = []
        for part in filter(None, [self.prepared.training, self.prepared.test]):
            rows = np.arange(len(part.labels))
            mapped = part.batch.take(rows, distance.map)
            columns = sides[0].matrix.rows if sides else None
            (matrix,) = cached_matrices([distance], mapped, columns, run.workers, run.store)
            sides.append(ExportedClips(matrix, rows, everything, part.dataset.clips))
        return self._export(sides[0], sides[1] if sides[1:] else None, everything, recorded)

    def _distance_without_labels(self, rows: Ints, lam: float) -> Distance:
        """Return a transport distance between clips, learned without labels from the clips `rows`.

        `rows` indexes the training set, and `lam` is the regularization strength. Each kind of
        feature keeps its default weight, and its ground cost whitens the variation within clips.
        """
        fitter, settings = self._fitter, self.run.settings
        weights = starting_weights(fitter.examples.batch, rows)
        parts = (part for _, part in fitter.examples.batch.parts(rows))
        costs = learned_costs(weights)
        metrics = unsupervised_metrics(parts, costs, settings.shrinkage, fitter.threads)
        return Distance(Solver.of(fitter.regularizer, lam, settings.method), weights, metrics)

    def _adapted(self, fold: Fold | None) -> Fitter:
        """Return the trainer, with the weight of each kind of feature tuned on labelled clips.

        Those are the training clips of `fold`, or all clips for None. If no ground cost is learned,
        nothing is tuned.
        """
        is_learned = any_learned(self._fitter.adaptation.weights)
        return Learner.of(self._fitter, fold).fitter if is_learned else self._fitter

    def _export(
        self,
        train: ExportedClips,
        test: ExportedClips | None,
        trained: Ints,
        recorded: dict[str, Any],
    ) -> KernelExport:
        """Bundle the training and any test distances with the metadata of a kernel file.

        The metadata is the settings `recorded`, the classes, and the fold that tests each training
        clip. `trained` holds those clips' indices in the dataset. Warn of any transport problems
        that did not converge.
        """
        matrices = {id(side.matrix): side.matrix for side in filter(None, [train, test])}.values()
        unconverged, distance = sum(each.unconverged for each in matrices), train.matrix.distance
        warn_unconverged(unconverged, sum(each.pairs for each in matrices), str(distance.solver))
        recorded = recorded | {"weights": distance.weights, "unconverged": unconverged}
        recorded["learned_from_labels"] = bool(distance.metrics) and self.uses_labels
        recorded["skipped"] = [bad._asdict() for bad in self.prepared.skipped]
        dataset, numbers = self._dataset, self._dataset.fold_numbers
        folds = [numbers[at] or UNTESTED for at in trained]
        classes = sorted({clip.label for clip in dataset.clips if clip.label})
        return KernelExport(
            train, test, recorded["tau"], recorded, folds, dataset.fold_titles, classes
        )


def _require_room(
    out: Path, repair: bool, run: Run, training: Dataset, test: Dataset | None
) -> None:
    """Raise an error if the kernel matrix is too large for memory, the cache or `out`'s format.

    `repair` says that its negative eigenvalues will be removed, which needs more memory.
    """
    columns = len(training.clips)
    check_target(out, max(columns, len(test.clips) if test else 0), columns)
    run.require_room(columns, 1, trains=False)
    if repair:
        require_memory(4 * 8 * columns**2, f"Repairing a kernel of {columns:,} clips", "")
