"""Repeating a search from its results: finding its data again, and saying whether that changed."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from acoustic_rot.errors import AcousticRotError, some, tell, warn
from acoustic_rot.files.paths import relative
from acoustic_rot.files.results import damage_named, read_results
from acoustic_rot.util.version import __version__

_PARTS = {"dataset": "the data", "test": "the test set", "unlabelled": "the unlabelled clips"}


def describe_inputs(folder: Path, **inputs: Any) -> dict[str, list[str]] | None:
    """Their paths from the folder of the results. None if any was not given as a path."""
    listed = {k: v if isinstance(v, list) else [v] for k, v in inputs.items() if v is not None}
    if not all(isinstance(each, str | PathLike) for own in listed.values() for each in own):
        return None
    return {
        name: [relative(each, folder.resolve()).as_posix() for each in own]
        for name, own in listed.items()
    }


def recorded_inputs(path: Path) -> dict[str, Any]:
    """`data`, and perhaps `test` and `unlabelled`, as `search` takes them."""
    if not (inputs := read_results(path).get("inputs")):
        raise AcousticRotError(f"{path}: does not say where its data is; give that as DATA")
    found = {}
    with damage_named(path):
        for name in dict.fromkeys(["data", *inputs]):
            paths = [relative(path.resolve().parent / each, Path()) for each in inputs[name]]
            if missing := next((each for each in paths if not each.exists()), None):
                raise AcousticRotError(
                    f"{path}: was run on {missing}, which is not there. Give DATA, and any "
                    "--test and --unlabelled, as they are now"
                )
            found[name] = paths if name == "unlabelled" else paths[0]
    return found


def check_repeat(path: Path, now: Mapping[str, Any]) -> None:
    """`now` describes this run's data, as its results will."""
    before = read_results(path)
    with damage_named(path):
        changes = {name: _change(before.get(part), now[part]) for part, name in _PARTS.items()}
        release = before["versions"]["acoustic-rot"]
    if changed := [f"{name} changed ({change})" for name, change in changes.items() if change]:
        warn(f"{path}: {'; '.join(changed)}. So this is no exact repeat")
    elif "digest" in before["dataset"]:
        tell(f"{path}: the data is the same")
    else:
        warn(f"{path}: has no digest, so only the files' names and labels are known to be the same")
    if release != __version__:
        warn(
            f"{path}: is from acoustic-rot {release}, whose `best` may differ from {__version__}'s"
        )


def _change(before: Mapping[str, Any] | None, now: Mapping[str, Any] | None) -> str:
    if not (before and now):
        return "it is left out now" if before else "it is new" if now else ""
    old, new = (_clips(each, with_sound="contents" in before) for each in (before, now))
    kinds = {
        "added": new.keys() - old.keys(),
        "removed": old.keys() - new.keys(),
        "other sound or labels": {
            name for name in old.keys() & new.keys() if old[name] != new[name]
        },
    }
    if found := [f"{kind}: {some(names, 3)}" for kind, names in kinds.items() if names]:
        return "; ".join(found)
    return "its digest differs" if before.get("digest", now["digest"]) != now["digest"] else ""


def _clips(described: Mapping[str, Any], *, with_sound: bool) -> dict[str, tuple[Any, ...]]:
    columns = (described.get(key, ()) for key in ["files", "labels", *["contents"] * with_sound])
    return {name: tuple(facts) for name, *facts in zip(*columns, strict=True)}
