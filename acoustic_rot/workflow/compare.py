"""Comparing the results of several searches, and writing tables and figures for a paper."""

from collections.abc import Sequence
from pathlib import Path

from acoustic_rot.errors import AcousticRotError, some, warn
from acoustic_rot.files.atomic import check_writable, refuse_inputs, write_text
from acoustic_rot.report.comparison.pools import PARTS, Pool, mismatch, pools_in
from acoustic_rot.report.comparison.tables import LEVEL, tables_of
from acoustic_rot.report.comparison.typesetting import Table

_TITLES = {"cv": "Cross-validation", "test": "Test set"}
_PRINTED = "systems", "pairs"
_FORMATS = {"md": Table.markdown, "tex": Table.latex, "csv": Table.csv}
_LEGEND = (
    "Intervals and p count recordings, and the spread of seeds. Holm's p allows for all these "
    f"pairs;\n'better than' lists the systems against which it is under {LEVEL}."
)


def compare(given: Sequence[Path], out: Path | None) -> str:
    """`given` are files of results, or their folders. Returns the text for the terminal."""
    paths = [path / "results.json" if path.is_dir() else path for path in given]
    pools = pools_in(paths)
    tables = {part: tables_of(pools, part) for part in _comparable_parts(pools)}
    if out:
        _write(out, tables, pools, paths)
    texts = []
    for part, own in tables.items():
        texts += [
            _TITLES[part],
            *(own[name].filled().for_terminal() for name in _PRINTED if name in own),
        ]
    return "\n\n".join([*texts, "\n".join(_notes(pools, is_cross_validated="cv" in tables))])


def _comparable_parts(pools: Sequence[Pool]) -> list[str]:
    causes = {part: mismatch(pools, part) for part in PARTS}
    if all(causes.values()):
        raise AcousticRotError(causes["cv"])
    if causes["cv"]:
        warn(f"{causes['cv']}. So only the test set is compared")
    elif causes["test"] and any("test" in run.parts for pool in pools for run in pool.runs):
        warn(f"{causes['test']}. So only the folds are compared")
    return [part for part, cause in causes.items() if not cause]


def _notes(pools: Sequence[Pool], *, is_cross_validated: bool) -> list[str]:
    notes = [_LEGEND]
    flattered = [pool.name for pool in pools if any(run.is_flattered for run in pool.runs)]
    if flattered and is_cross_validated:
        notes.append(
            f"The best of a grid, and so a little high in cross-validation: {some(flattered)}. "
            "`search --nested` removes that."
        )
    if unconverged := [pool.name for pool in pools if any(run.unconverged for run in pool.runs)]:
        notes.append(f"Some transport problems did not converge: {some(unconverged)}.")
    if pools[0].runs[0].synthetic:
        notes.append("The audio is synthetic: these figures say nothing about real recordings.")
    return notes


def _write(
    out: Path, tables: dict[str, dict[str, Table]], pools: Sequence[Pool], inputs: list[Path]
) -> None:
    from acoustic_rot.report.pictures.curves import AXES, draw_curves

    named = {f"{name}-{part}": table for part, own in tables.items() for name, table in own.items()}
    texts = {
        out / f"{name}.{suffix}": typeset(table if suffix == "csv" else table.filled())
        for name, table in named.items()
        for suffix, typeset in _FORMATS.items()
    }
    figures = {axis: [out / f"accuracy-{axis}.{kind}" for kind in ("pdf", "svg")] for axis in AXES}
    outputs = [*texts, *(path for paths in figures.values() for path in paths)]
    refuse_inputs(outputs, inputs)
    for path in outputs:
        check_writable(path)
    for path, text in texts.items():
        write_text(path, text)
    for axis, paths in figures.items():
        draw_curves(paths, pools, axis)

    earlier = (path for part in PARTS for path in out.glob(f"*-{part}.tex") if path not in texts)
    if stale := [path.stem for path in earlier]:
        warn(f"{out}: also holds tables that are not of this comparison: {some(stale)}")
    if letters := set().union(*(table.beyond_pdflatex() for table in named.values())):
        warn(f"{out}: the .tex files hold {some(letters)}, which may need XeLaTeX or LuaLaTeX")
