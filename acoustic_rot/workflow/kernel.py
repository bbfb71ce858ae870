"""Computing a kernel matrix for use elsewhere."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.kernels.export import Export, Side, check_target, files_of, write_kernel
from acoustic_rot.kernels.fused import any_learned, apply_metrics, fused_matrices
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.settings.keys import (
    Settings,
    checked_settings,
    lam_grid,
    recorded_settings,
    with_papers_choices,
)
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.workflow.fitting import Learner, make_tuner
from acoustic_rot.workflow.prepare.preparation import prepare
from acoustic_rot.workflow.prepare.run import Run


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
        dataset = run.read(data, "development" if learned else "any")
        tested = None if test is None else run.read(test, "evaluation", dataset)
        prepared = prepare(run, dataset, tested, check=partial(_require_room, out))
        training = prepared.training
        tuner = make_tuner(run, training, regularizer)
        tuner = Learner.of(tuner, training).tuner if learned else tuner
        metrics, weights = tuner.metrics(np.arange(len(training.labels))), tuner.adaptation.weights
        columns = apply_metrics(training.mixtures, metrics)
        solver = Solver.of(regularizer, lam, settings.method)
        sides: list[Side] = []
        for part in filter(None, [training, prepared.test]):
            rows = apply_metrics(part.mixtures, metrics) if sides else columns
            others = columns if sides else None
            (matrix,) = fused_matrices(rows, others, weights, [solver], run.workers, run.store)
            warn_unconverged(matrix.unconverged, matrix.pairs, str(solver))
            sides.append(Side(matrix, part.dataset.names, part.dataset.labels.names.tolist()))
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
        recorded["weights"] = weights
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
