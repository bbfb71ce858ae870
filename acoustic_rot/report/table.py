"""The table of systems for the terminal."""

from typing import Any


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f}"


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:g}"


def systems_table(results: dict[str, Any]) -> str:
    systems = results["systems"]
    is_tested = any(system["test_accuracy"] is not None for system in systems)
    score = "nested CV %" if results["settings"]["nested"] else "CV %"
    rows = [
        ["system", "lam", "tau", "C", score, "95% interval", *["test %"] * is_tested, "unconverged"]
    ]
    for system in systems:
        edges, share = system["grid_edges"], system["unconverged"] / max(system["pairs"], 1)
        rows.append(
            [
                system["name"],
                *(number(system[key]) + "*" * (key in edges) for key in ("lam", "tau", "C")),
                percent(system["cv_accuracy"]),
                "-".join(map(percent, system["cv_interval"])),
                *[percent(system["test_accuracy"])] * is_tested,
                f"{system['unconverged']} ({share:.1%})" if share else "0",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    if any(system["grid_edges"] for system in systems):
        lines.append("* on the edge of the grid")
    if results["synthetic"]:
        lines.append("The audio is synthetic: these figures say nothing about real recordings.")
    return "\n".join(lines)
