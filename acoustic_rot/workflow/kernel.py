"""Computing a kernel matrix for use elsewhere."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.distances.cached import cached_matrices
from acoustic_rot.distances.distance import warn_unconverged
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.learn.fitting import Fitter
from acoustic_rot.learn.tuning import Learner
from acoustic_rot.report.kernel_files import (
    Export,
    ExportedClips,
    check_target,
    files_of,
    write_kernel,
)
from acoustic_rot.settings.keys import (
    Settings,
    checked_settings,
    lam_grid,
    recorded_settings,
    with_papers_choices,
)
from acoustic_rot.streams.catalogue import any_learned
from acoustic_rot.workflow.preparation import prepare
from acoustic_rot.workflow.run import Run


def export_kernel(
    data: Any, out: AnyPath, settings: Settings | None = None, *, test: Any = None
) -> list[Path]:
    """Write the kernel of `data` × `data`, and of `test` × `data`. Returns the files written.

    The suffix of `out` names the format: .npz, .csv, .mat or .libsvm. Unless `settings` fixes
    them, λ and τ are the preset's values or, where it has grids, the paper's choices.
    """
    settings, out = checked_settings(settings), Path(out)
    regularizer, lam, tau = _single_point(settings)
    check_target(out)
    check_writable(out)
    learned = any_learned(settings.streams) or bool(settings.embed)
    with Run(with_papers_choices(settings), files_of(out)) as run:
        dataset = run.read(
            data, "development" if learned else "any", only_folds=test is None and not learned
        )
        tested = None if test is None else run.read(test, "evaluation", dataset)
        prepared = prepare(run, dataset, tested, check=partial(_require_room, out))
        training = prepared.training
        fitter = Fitter.of(training, regularizer, run.settings, run.workers, run.store)
        fitter = Learner.of(fitter).fitter if learned else fitter
        distance = fitter.distance(np.arange(len(training.labels)), lam)
        sides: list[ExportedClips] = []
        for part in filter(None, [training, prepared.test]):
            rows = part.batch.take(np.arange(len(part.labels)), distance.map)
            columns = sides[0].distances.rows if sides else None
            (matrix,) = cached_matrices([distance], rows, columns, run.workers, run.store)
            warn_unconverged(matrix.unconverged, matrix.pairs, str(distance.solver))
            sides.append(ExportedClips(matrix, part.dataset.names, part.labels.names.tolist()))
        if learned:
            message = (
                f"{out}: the ground cost was learned from the labels of {dataset.root}, so "
                "cross-validating on this matrix gives too high a score; use --test"
            )
            warn(message)

        recorded = recorded_settings(settings) | {
            "regularizer": regularizer,
            "lam": lam,
            "tau": tau,
        }
        recorded["weights"] = distance.weights
        recorded["unconverged"] = sum(side.distances.unconverged for side in sides)
        recorded["skipped"] = [bad._asdict() for bad in prepared.skipped]
        return write_kernel(out, Export(sides[0], sides[1] if sides[1:] else None, tau, recorded))


def _require_room(out: Path, run: Run, training: Dataset, test: Dataset | None) -> None:
    columns = len(training.clips)
    check_target(out, max(columns, len(test.clips) if test else 0), columns)
    run.require_room(columns, 1, trains=False)


def _single_point(settings: Settings) -> tuple[str, float, float]:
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
    return regularizer, lams[0], taus[0]
