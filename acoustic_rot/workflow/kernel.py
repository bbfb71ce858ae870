"""Computing a kernel matrix for use elsewhere."""

from pathlib import Path
from typing import Any

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.datasets.folds import check_test_set
from acoustic_rot.datasets.objects import AnyPath
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.kernels.export import Export, Side, check_target, files_of, write_kernel
from acoustic_rot.kernels.fused import any_learned, apply_metrics, fused_matrices, learn_metrics
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.settings import (
    Settings,
    checked_settings,
    lam_grid,
    recorded_settings,
    with_papers_choices,
)
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.workflow.stages import Stages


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
    learned = any_learned(settings.streams)
    with Stages(settings, files_of(out)) as stages:
        datasets = [stages.read(data, "development" if learned else "any")]
        datasets += [] if test is None else [stages.read(test, "evaluation", datasets[0])]
        _require_room(stages, out, datasets)
        checked = stages.check_files(*datasets)
        _require_room(stages, out, [part.dataset for part in checked])  # now in pieces
        for part in checked[1:]:
            check_test_set(checked[0].dataset, part.dataset)

        training, conditions = stages.training_mixtures(checked[0])
        views = [training, *(stages.test_mixtures(part, conditions) for part in checked[1:])]
        metrics = learn_metrics(
            views[0], checked[0].dataset.labels, settings.shrinkage, stages.threads
        )
        views = [apply_metrics(part, metrics) for part in views]
        solver = Solver.of(regularizer, lam, settings.method)
        sides: list[Side] = []
        for part, rows in zip(checked, views, strict=True):
            columns = views[0] if sides else None
            (matrix,) = fused_matrices(rows, columns, [solver], stages.workers, stages.store)
            warn_unconverged(matrix.unconverged, matrix.pairs, str(solver))
            names = [clip.name for clip in part.dataset.clips]
            sides.append(Side(matrix, names, part.dataset.labels.tolist()))
        if learned:
            message = (
                f"{out}: the ground cost was learned from the labels of {datasets[0].root}, so "
                "cross-validating on this matrix gives too high a score; use --test"
            )
            warn(message)

        recorded = recorded_settings(settings) | {
            "regularizer": regularizer,
            "lam": lam,
            "tau": tau,
        }
        recorded["unconverged"] = sum(side.distances.unconverged for side in sides)
        recorded["skipped"] = [bad._asdict() for part in checked for bad in part.skipped]
        return write_kernel(out, Export(sides[0], sides[1] if sides[1:] else None, tau, recorded))


def _require_room(stages: Stages, out: Path, datasets: list[Dataset]) -> None:
    sizes = [len(dataset.clips) for dataset in datasets]
    check_target(out, max(sizes), sizes[0])
    stages.require_room(sizes[0], 1, trains=False)


def _single_point(settings: Settings) -> tuple[str, float, float]:
    """A grid is an error, unless it is only the preset's."""
    settings, regularizer = with_papers_choices(settings), settings.regularizer[0]
    lams, taus = lam_grid(settings, regularizer), settings.tau
    for name, values in {"regularizer": settings.regularizer, "lam": lams, "tau": taus}.items():
        if len(values) > 1:
            raise AcousticRotError(f"{name}: a kernel takes one value; `search` compares several")
    if settings.landmarks:
        raise AcousticRotError("landmarks: an exported kernel is exact; leave this setting out")
    return regularizer, lams[0], taus[0]
