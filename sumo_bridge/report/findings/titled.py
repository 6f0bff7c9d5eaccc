"""A study whose record and tables name each design by its title, as reports do."""

from typing import Any

import pandas as pd

from sumo_bridge.report.findings.finding import design_names
from sumo_bridge.results.reader import Result, Study

DESIGN_COLUMNS = {"designs": ["design", "baseline"], "sensitivity": ["best_design", "best_as_assumed"]}  # By table.


class TitledStudy(Study):
    def __init__(self, stored: Study) -> None:
        renamed: Any = [
            {"argument": design["name"], **design, "name": design.get("title", design["name"])}
            for design in stored.meta["designs"]
        ]
        super().__init__(stored.path, stored.meta | {"designs": renamed})
        self._stored = stored

    def _table(self, name: str) -> pd.DataFrame:
        table = getattr(self._stored, name)
        titles = dict(zip(design_names(self._stored), design_names(self), strict=True))
        columns = table.columns.intersection(DESIGN_COLUMNS.get(name, ["design"]))
        return table.assign(**{column: table[column].map(titles) for column in columns})


def with_titles(result: Result) -> Result:
    """A study of several designs as a `TitledStudy`. Any other result stays as it is."""
    if isinstance(result, Study) and design_names(result):
        return TitledStudy(result)
    return result
