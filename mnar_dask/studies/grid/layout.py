"""The paper's table layout, in Markdown and LaTeX: N and measures down, T and methods across."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mnar_dask.studies.grid.plan import Plan

# Each measure's label in Markdown and in LaTeX, and its scale.
_ROWS = {
    "user_effect_rmse": ("Λ", r"$\Lambda$", 1),
    "region_effect_rmse": ("Γ", r"$\Gamma$", 1),
    "beta_rmse": ("β × 100", r"$\beta \times 100$", 100),
    "low_rank_rmse": ("B", "$B$", 1),
    "expected_rmse": ("A", "$A$", 1),
    "error_against_a": ("Error (A)", "Error ($A$)", 1),
    "error_against_y": ("Error (Y)", "Error ($Y$)", 1),
}


@dataclass(frozen=True)
class _Sheet:
    """One design and mechanism. A line is N, a measure and its cells."""

    caption: str
    columns: list[tuple[int, str]]
    lines: list[tuple[int, str, list[str]]]


def markdown(table: pd.DataFrame, plan: Plan) -> str:
    sections = []
    for sheet in _sheets(table, plan):
        grid = [["N", "", *(f"{method} T={t}" for t, method in sheet.columns)]]
        grid += [[_first(n, measure), _ROWS[measure][0], *cells] for n, measure, cells in sheet.lines]
        widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in grid)
        sections.append("\n".join([sheet.caption, "", *lines, ""]))
    return "\n".join(sections)


def latex(table: pd.DataFrame, plan: Plan) -> str:
    lines, span = [r"% Needs \usepackage{graphicx}."], len(plan.methods)
    for sheet in _sheets(table, plan):
        periods = dict.fromkeys(t for t, _ in sheet.columns)
        caption = sheet.caption.replace("_", r"\_")
        lines += [
            r"\begin{table}",
            rf"\caption{{{caption}}}",
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{ll{'c' * len(sheet.columns)}}}",
            r"\hline",
            _latex_line("", "", *(rf"\multicolumn{{{span}}}{{c}}{{$T={t}$}}" for t in periods)),
            _latex_line("$N$", "", *(method.upper() for _, method in sheet.columns)),
        ]
        for n, measure, cells in sheet.lines:
            lines += [r"\hline"] if _first(n, measure) else []
            lines.append(_latex_line(_first(n, measure), _ROWS[measure][1], *cells))
        lines += [r"\hline", r"\end{tabular}}", r"\end{table}", ""]
    return "\n".join(lines)


def _latex_line(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _first(n: int, measure: str) -> str:
    return str(n) if measure == next(iter(_ROWS)) else ""


def _sheets(table: pd.DataFrame, plan: Plan) -> Iterator[_Sheet]:
    columns = [(t, method) for t in plan.periods for method in plan.methods]
    for (design, missing), part in table.groupby(["design", "missing"]):
        cells = {
            (row.n, row.measure, row.t, row.method): _cell(
                row.value, row.printed, row.failed, _ROWS[row.measure][2]
            )
            for row in part[part["measure"].isin(list(_ROWS))].itertuples()
        }
        lines = [
            (n, measure, [cells.get((n, measure, *column), "-") for column in columns])
            for n in plan.sizes
            for measure in _ROWS
        ]
        yield _Sheet(_caption(design, missing, part, plan), columns, lines)


def _cell(value: float, printed: float, n_failed: int, scale: int) -> str:
    if np.isnan(value):
        return "failed"
    ours = f"{value * scale:.3f}" if value * scale < 1000 else f"{value * scale:.1e}"
    return ours + "*" * (n_failed > 0) + ("" if np.isnan(printed) else f" ({printed * scale:.3f})")


def _caption(design: str, missing: str, part: pd.DataFrame, plan: Plan) -> str:
    runs = part[part["measure"] == "expected_rmse"]
    counts = runs["replications"] + runs["failed"]
    span = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    knobs = "".join(f", {name} {value}" for name, value in plan.knobs.items())
    caption = f"RMSE and test errors: {design} design{knobs}, {missing.upper()}. Replications: {span}."
    if part["printed"].notna().any():
        caption += " The paper's figures are in brackets."
    if n_failed := runs["failed"].sum():
        caption += f" Failed fits: {n_failed}; a star marks a figure that leaves some out."
    return caption
