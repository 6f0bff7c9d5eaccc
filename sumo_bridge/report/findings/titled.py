"""A study whose record and tables name each design by its title, as reports do."""

from typing import Any

import pandas as pd

from sumo_bridge.results.reader import Study

DESIGN_COLUMNS = {"designs": ["design", "baseline"], "sensitivity": ["best_design", "best_as_assumed"]}  # By table.


class TitledStudy(Study):
    @classmethod
    def of(cls, study: Study) -> Study:
        designs = study.meta.get("designs")
        if isinstance(study, cls) or not designs:
            return study
        renamed: Any = [
            {"argument": design["name"], **design, "name": design.get("title", design["name"])} for design in designs
        ]
        titled = cls(study.path, study.meta | {"designs": renamed})
        vars(titled)["stored"] = study
        return titled

    def _table(self, name: str) -> pd.DataFrame:
        stored: Study = vars(self)["stored"]
        table = getattr(stored, name)
        pairs = zip(stored.meta["designs"], self.meta["designs"], strict=True)
        titles = {design["name"]: titled["name"] for design, titled in pairs}
        columns = table.columns.intersection(DESIGN_COLUMNS.get(name, ["design"]))
        return table.assign(**{column: table[column].map(titles) for column in columns})
