"""Writes a report's tables as Markdown and LaTeX, and its charts as SVG files, for use in a paper."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import plotly.graph_objects as go

from sumo_bridge.common.errors import BridgeError, InputError
from sumo_bridge.common.files import sha256, write_text
from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import Chart, text
from sumo_bridge.report.contents import CaptionedTable, Contents, contents_of, readable_result
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Result
from sumo_bridge.results.safety import ELSEWHERE, staged

WIDTH = 900  # pixels
TITLE_HEIGHT = 36  # pixels
LINE_HEIGHT = 17  # pixels, of a caption
CAPTION_WIDTH = 130  # characters
LONGEST_NAME = 60
MARKDOWN_MARKS = re.compile(r"[\\`*_\[\]<>|~$&#]")
LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",  # At the start of a row, LaTeX would read these two as an option of the line break.
    "*": "{*}",
}
NO_BROWSER = (
    "The tables are in {}, but the charts need Chrome, Chromium or Edge. Install one, or run kaleido_get_chrome. Then "
    "export again with `force=True`. Each chart in report.html also has a button that saves it as SVG."
)


def export_into(result: Result, units: Units, out: Path, force: bool) -> list[Path]:
    with readable_result(result):
        contents = contents_of(result, units)
    with staged(out, folders.EXPORT, force, inputs=()) as stage:
        _write_tables(contents, stage)
        has_browser = _write_charts(contents.charts, stage)
        digests = {path.name: sha256(path) for path in sorted(stage.iterdir())}
        _refuse_edited(out, digests)
        folders.write_record(stage / folders.EXPORT, {"versions": folders.versions(), "files": digests})
    if not has_browser:
        raise BridgeError(NO_BROWSER.format(out))
    return [out / name for name in digests]


def _refuse_edited(out: Path, names: Iterable[str]) -> None:
    """An exported table is often edited for the paper. It is then the user's file."""
    record = out / folders.EXPORT
    written = folders.read_record(record).get("files", {}) if record.is_file() else {}
    for name in names:
        path = out / name
        if path.is_file() and written.get(name) != sha256(path):
            raise InputError(f"{path} is not as it was exported, so it is never replaced. {ELSEWHERE}")


def _write_tables(contents: Contents, folder: Path) -> None:
    for number, table in enumerate(contents.tables(), 1):
        name = _file_name("table", number, table.title)
        write_text(folder / f"{name}.md", as_markdown(table))
        write_text(folder / f"{name}.tex", as_latex(table, name))


def _write_charts(charts: list[Chart], folder: Path) -> bool:
    """Returns whether a browser was found to draw them."""
    import kaleido
    from kaleido.errors import ChromeNotFoundError

    files = []
    for number, chart in enumerate(charts, 1):
        name = _file_name("chart", number, chart.title)
        figure = _with_title(chart)
        options = {"format": "svg", "width": WIDTH, "height": figure.layout.height}
        files.append({"fig": figure, "path": folder / f"{name}.svg", "opts": options})
    try:
        if files:  # MathJax would be fetched from the internet, and would take "$" for a formula.
            kaleido.write_fig_from_object_sync(files, kopts={"mathjax": False}, cancel_on_error=True)
    except ChromeNotFoundError:
        return False
    return True


def _with_title(chart: Chart) -> go.Figure:
    """On the page, the title and the caption stand above the chart. In a file they take its top, above the legend."""
    figure = go.Figure(chart.figure)
    layout = figure.layout
    caption = [text(line) for line in textwrap.wrap(chart.caption, CAPTION_WIDTH)]
    room = TITLE_HEIGHT + LINE_HEIGHT * len(caption)
    layout.height += room
    layout.margin.t += room
    if layout.legend.yref == "container":
        layout.legend.y = 1 - room / layout.height
    layout.title = {"text": text(chart.title), "x": 0.01, "y": 1, "yref": "container", "yanchor": "top", "pad_t": 12}
    layout.title.subtitle = {"text": "<br>".join(caption), "font_size": 12}
    return figure


def _file_name(kind: str, number: int, title: str) -> str:
    words = "-".join(re.findall(r"[a-z0-9]+", title.lower()))
    return f"{kind}-{number:02}-{words}"[:LONGEST_NAME].rstrip("-")


def as_markdown(table: CaptionedTable) -> str:
    def escaped(cell: str) -> str:
        return MARKDOWN_MARKS.sub(r"\\\g<0>", " ".join(cell.split()))

    header, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in table.rows)
    alignment = "|:---|" + "---:|" * (len(table.rows[0]) - 1)
    return "\n".join([escaped(table.caption), "", header, alignment, *rows, ""])


def as_latex(table: CaptionedTable, label: str) -> str:
    """It needs the package booktabs."""

    def escaped(cell: str) -> str:
        return " ".join(cell.split()).translate(str.maketrans(LATEX))

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table.rows)
    columns = "l" + "r" * (len(table.rows[0]) - 1)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\label{{{label}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
