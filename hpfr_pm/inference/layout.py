"""A report laid out as text, as HTML and as LaTeX."""

import html
import re
import textwrap
import unicodedata
from dataclasses import dataclass

import pandas as pd


def _greek_name(letter: str) -> str:
    return unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")


#: The characters in a line of a note, which fits a notebook's cell.
_WIDTH = 88
#: What LaTeX needs in place of the characters that it reserves, or that its usual fonts lack.
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {'"': r"\texttt{\char34}", "'": r"\textquotesingle{}", "`": r"\textasciigrave{}"}
    | {"−": "$-$", "≤": r"$\le$", "≥": r"$\ge$", "²": "$^2$", "Σ": r"$\Sigma$", "Δ": r"$\Delta$"}
    | {letter: f"$\\{_greek_name(letter)}$" for letter in "αβγδεζηθικλμνξπρστυφχψω"}
)


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's report. It prints as text, shows as HTML in a notebook, and has `to_latex`.

    Attributes
    ----------
    title : str
    facts : dict
        The model, its data and its fit, each as a line of text.
    tables : dict of DataFrame
        Tables of formatted numbers, by their headings.
    notes : list of str
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        facts = [f"  {name + ':':<{width}}{value}" for name, value in self.facts.items()]
        parts = ["\n".join([self.title, *facts])]
        for name, table in self.tables.items():
            parts.append(f"{name}:\n{textwrap.indent(table.to_string(col_space=10), '  ')}")
        notes = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self.notes]
        return "\n\n".join([*parts, "\n".join(notes)]).rstrip()

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        parts = [f"<h4>{html.escape(self.title)}</h4>", f"<table>{facts}</table>"]
        for name, table in self.tables.items():
            parts += [f"<h5>{html.escape(name)}</h5>", table.to_html(border=0, escape=True)]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "<div>" + "\n".join(parts) + "</div>"

    def to_latex(self) -> str:
        """Return the report as LaTeX, to include in a document. It needs no package."""
        facts = [[_text(name), _text(value)] for name, value in self.facts.items()]
        parts = [_tabular(self.title, r"lp{0.75\linewidth}", [], facts)]
        for name, table in self.tables.items():
            heads = ["", *map(_text, table.columns)]
            rows = [[_text(label), *map(_cell, cells)] for label, *cells in table.itertuples()]
            parts.append(_tabular(name, "l" + "r" * len(table.columns), heads, rows))
        parts += [rf"\noindent {_text(note)}" for note in self.notes]
        return "\n\n\\medskip\n".join(parts) + "\n"

    def _repr_latex_(self) -> str:
        return self.to_latex()


def _text(value: object) -> str:
    return str(value).translate(_LATEX)


def _cell(value: str) -> str:
    """Write a formatted number with a true minus sign."""
    return re.sub(r"^-(?=\d)", "$-$", _text(value))


def _tabular(title: str, alignment: str, heads: list[str], rows: list[list[str]]) -> str:
    lines = [rf"\noindent\textbf{{{_text(title)}}}\par\nopagebreak\smallskip"]
    lines += [rf"\noindent\begin{{tabular}}{{{alignment}}}", r"\hline"]
    if heads:
        lines += [" & ".join(heads) + r" \\", r"\hline"]
    lines += [" & ".join(row) + r" \\" for row in rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])
