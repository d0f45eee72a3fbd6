"""Tables for a paper, as LaTeX or Markdown. A user's text stays text in both."""

import re
from collections.abc import Sequence

_IN_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    **{x: f"\\{x}" for x in "&%$#_{}"},
    **{x: f"{{{x}}}" for x in "[*`"},  # which would extend a row's \\, or form a ligature
}


def _on_one_line(text: str) -> str:
    return re.sub(r"[\s\0-\x1f\x7f]+", " ", text)


def in_latex(text: str) -> str:
    escaped = "".join(_IN_LATEX.get(x, x) for x in _on_one_line(text))
    return re.sub("-(?=-)", "-{}", escaped)


def in_markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", _on_one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;")


def latex_table(lines: Sequence[Sequence[str]]) -> str:
    """A tabular that needs no package. The first line holds the headings."""
    headings, *rows = (" & ".join(map(in_latex, line)) + r" \\" for line in lines)
    begin = rf"\begin{{tabular}}{{{'l' * len(lines[0])}}}"
    return "\n".join(
        [begin, r"\hline", headings, r"\hline", *rows, r"\hline", r"\end{tabular}", ""]
    )


def markdown_table(lines: Sequence[Sequence[str]]) -> str:
    """The first line holds the headings."""
    headings, *rows = (f"| {' | '.join(map(in_markdown, line))} |\n" for line in lines)
    return "".join([headings, "|---" * len(lines[0]) + "|\n", *rows])
