"""Writing a run folder as the run goes. It loads at any moment, and says whether it is complete."""

import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sumo_bridge.choice.models import LOGIT, LOGIT_DEFAULTS, Model
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import Layout
from sumo_bridge.results import folder as folders
from sumo_bridge.results.columns import DECISION_COLUMNS, Columns, Traffic, cell_columns, cell_labels
from sumo_bridge.results.figures import FIGURES
from sumo_bridge.results.summary import CorridorTotals, Summary
from sumo_bridge.settings import Settings


def logit_origin(settings: Settings, model: Model | None = None) -> str:
    """Whether logit's coefficients are "fitted", "default" or "given" by the user."""
    if model is not None and model.kind == LOGIT and model.options != LOGIT_DEFAULTS | settings.logit_coefficients:
        return "given"
    if not settings.logit_coefficients:
        return "default"
    return "fitted" if settings.fit and settings.fit.logit_choices else "given"


class RunWriter:
    def __init__(
        self,
        folder: os.PathLike[str] | str,
        force: bool,
        layout: Layout,
        model: Model,
        settings: Settings,
        **facts: Any,
    ) -> None:
        self.folder = Path(folder).absolute()
        folders.claim(self.folder, folders.RUN, force)
        self.record = {
            "status": folders.INCOMPLETE,
            "error": None,
            **facts,
            "model": model.name,
            "model_options": dict(model.options),
            "logit_coefficients": LOGIT_DEFAULTS | settings.logit_coefficients,
            "logit_origin": logit_origin(settings, model),
            "versions": folders.versions(),
            "summary": dict.fromkeys(FIGURES),
            "settings": settings.model_dump(),
            "layout": layout.describe(),
        }
        folders.write_record(self.folder / folders.RUN, self.record)
        self._files = {
            name: (self.folder / f"{name}.csv").open("w", encoding="utf-8", newline="")
            for name in ("interfaces", "decisions", "cells")
        }
        self._headed: set[str] = set()
        self._totals, self._labels = CorridorTotals(layout), cell_labels(layout)
        self.add_decisions([DECISION_COLUMNS])

    def add_traffic(self, times: Array, durations: Array, traffic: Traffic) -> None:
        self._totals.add_traffic(durations, traffic)
        self._add("cells", cell_columns(*self._labels, times, durations, traffic))

    def add_interfaces(self, columns: Columns) -> None:
        self._totals.add_interfaces(columns)
        self._add("interfaces", columns)

    def add_decisions(self, rows: Iterable[Sequence[Any]]) -> None:
        csv.writer(self._files["decisions"], lineterminator="\n").writerows(rows)
        self._files["decisions"].flush()

    def close(self, summary: Summary, error: str | None = None) -> dict[str, Any]:
        """Finish the record. With an error, the run stays incomplete."""
        for file in self._files.values():
            file.close()
        self.record["summary"] = dict.fromkeys(FIGURES) | self._totals.summary() | summary
        self.record |= {"status": folders.COMPLETE if error is None else folders.INCOMPLETE, "error": error}
        folders.write_record(self.folder / folders.RUN, self.record)
        return self.record

    def _add(self, name: str, columns: Columns) -> None:
        """These tables hold only numbers and our own ids, so one format per row does, and is much the fastest."""
        file = self._files[name]
        if name not in self._headed:
            self._headed.add(name)
            file.write(",".join(columns) + "\n")
        digits = ("%.10g" if key == "time_s" else "%.6g" for key in columns)
        row = ",".join(d if v.dtype.kind == "f" else "%s" for d, v in zip(digits, columns.values(), strict=True)) + "\n"
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        file.write("".join([row % values for values in rows]).replace(",nan", ","))
        file.flush()
