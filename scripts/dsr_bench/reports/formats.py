"""`TextTable`, and its Markdown and LaTeX renderers, which escape all text.

`dsr --help` imports this module, so it must not import numpy or dsr_gym.
"""

import re
from dataclasses import dataclass, field

BOOKTABS_COMMENT = r"% Needs \usepackage{booktabs}."
_LATEX_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "≈": r"$\approx$",
    "µ": r"$\mu$",
    "·": r"\quad{}",
}


@dataclass(frozen=True)
class TextTable:
    """A table of strings, which can be rendered for the terminal or as Markdown, LaTeX or HTML.

    Attributes:
        align: "l" or "r" for each column.
        notes: the lines below the table.
        optional_column_count: the number of trailing columns that a narrow terminal may drop.
    """

    title: str
    header: list[str]
    align: str
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    optional_column_count: int = 0


def render_markdown(table: TextTable) -> str:
    def escape_text(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$#!]|:(?=//))", r"\\\1", text)

    separator = ["---:" if alignment == "r" else "---" for alignment in table.align]
    rows = [list(map(escape_text, row)) for row in table.rows]
    lines = [f"| {' | '.join(cells)} |" for cells in (table.header, separator, *rows)]
    notes = "".join(f"- {escape_text(note)}\n" for note in table.notes)
    return f"### {escape_text(table.title)}\n\n" + "\n".join(lines) + "\n" + (f"\n{notes}" if notes else "")


def render_latex(table: TextTable) -> str:
    """Render `table` as LaTeX, which needs the package booktabs."""
    return _render_latex_table(table, r"\small", table.align, [_render_latex_row(cells) for cells in table.rows])


def render_single_column_latex(table: TextTable) -> str:
    """Render `table` as LaTeX for one column of a paper. First cells wrap, and a row of one cell is a heading."""
    rows = []
    for cells in table.rows:
        if len(cells) > 1:
            rows.append(rf"\raggedright {_render_latex_row(cells)}")
        else:
            heading = rf"\multicolumn{{{len(table.header)}}}{{@{{}}l}}{{\emph{{{_escape_latex(cells[0])}}}}} \\"
            rows += [r"\addlinespace", heading] if rows else [heading]
    columns = rf"@{{}}p{{\dimexpr\linewidth-12em\relax}}{table.align[1:]}@{{}}"
    return f"{BOOKTABS_COMMENT}\n" + _render_latex_table(table, r"\footnotesize", columns, rows)


def _render_latex_table(table: TextTable, font_size: str, column_spec: str, rows: list[str]) -> str:
    notes = [rf"\par{{\footnotesize {_escape_latex(note)}}}" for note in table.notes]
    preamble = [
        r"\begin{table}",
        rf"\centering{font_size}\setlength{{\tabcolsep}}{{4pt}}",
        rf"\caption{{{_escape_latex(table.title)}}}",
        rf"\begin{{tabular}}{{{column_spec}}}",
    ]
    body = [r"\toprule", _render_latex_row(table.header), r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*preamble, *body, *notes, r"\end{table}", ""])


def _render_latex_row(cells: list[str]) -> str:
    return " & ".join(map(_escape_latex, cells)) + r" \\"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)
