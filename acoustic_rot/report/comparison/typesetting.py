"""A table for the terminal, and as Markdown, LaTeX and CSV. Users' text stays text in each."""

import re
import unicodedata
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

from acoustic_rot.files.tables import csv_line, printable
from acoustic_rot.report.table import aligned

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&$~]")
# These need no package, and come out right in any font encoding.
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # or they would be options of the row's end
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\`{}",
}
_LIGATURE = re.compile(r"-(?=-)")


class Cell(NamedTuple):
    """As it is printed, and as CSV has it, unrounded."""

    text: str
    value: str | float | None

    @classmethod
    def of(cls, value: str | int) -> "Cell":
        return cls(printable(str(value)), value)


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[Cell]]

    def for_terminal(self) -> str:
        return "\n".join(aligned(self._texts(str), self._are_text()))

    def markdown(self) -> str:
        headings, *rows = self._texts(lambda text: _MARKDOWN.sub(r"\\\g<0>", text))
        rule = ["---" if is_text else "---:" for is_text in self._are_text()]
        return "".join(f"| {' | '.join(cells)} |\n" for cells in [headings, rule, *rows])

    def latex(self) -> str:
        """A tabular, to \\input."""
        texts = self._texts(_latex)
        for cells, row in zip(texts[1:], self.rows, strict=True):
            for at, cell in enumerate(row):
                if isinstance(cell.value, float) and cell.text.startswith("-"):
                    cells[at] = f"$-${cell.text[1:]}"
        headings, *rows = (" & ".join(cells) + r" \\" for cells in texts)
        columns = "".join("l" if is_text else "r" for is_text in self._are_text())
        body = [r"\hline", headings, r"\hline", *rows, r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""])

    def csv(self) -> str:
        rows = (csv_line(cell.value for cell in row) for row in self.rows)
        return csv_line(self.headings) + "".join(rows)

    def filled(self) -> "Table":
        """Without the columns that say nothing, for print."""
        columns = zip(*self.rows, strict=True)
        kept = [any(cell.value not in (None, "") for cell in column) for column in columns]
        rows = [list(compress(row, kept)) for row in self.rows]
        return Table(list(compress(self.headings, kept)), rows)

    def beyond_pdflatex(self) -> set[str]:
        """The letters that take XeLaTeX or LuaLaTeX: all but ASCII, with or without accents."""
        letters = {letter for cells in self._texts(str) for text in cells for letter in text}
        return {x for x in letters if x not in "ßøØæÆ" and unicodedata.normalize("NFD", x)[0] > "~"}

    def _texts(self, escaped: Callable[[str], str]) -> list[list[str]]:
        rows = ([cell.text for cell in row] for row in self.rows)
        return [list(map(escaped, cells)) for cells in [[*map(printable, self.headings)], *rows]]

    def _are_text(self) -> list[bool]:
        return [isinstance(cell.value, str) for cell in self.rows[0]]


def _latex(text: str) -> str:
    letters = unicodedata.normalize("NFC", text)
    return _LIGATURE.sub("-{}", "".join(_LATEX.get(letter, letter) for letter in letters))
