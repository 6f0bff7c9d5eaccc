"""The runs that a report draws. Of a study, that is one seed and one sweep point, so that the page stays small."""

from pathlib import Path

from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import Axes, ExampleRun, model_colours
from sumo_bridge.report.findings.assumptions import models_of
from sumo_bridge.report.findings.comparison import Comparison
from sumo_bridge.report.findings.finding import design_names, point_label, swept_keys
from sumo_bridge.report.findings.rows import finished_runs, rows_like, rows_where
from sumo_bridge.results.folder import RUN_TABLES, RUNS
from sumo_bridge.results.reader import Run, Study

MAX_EXAMPLES = 6


class Examples:
    def __init__(self, result: Run | Study, units: Units) -> None:
        self.result = result
        self.colours = model_colours(models_of(result))
        self._best_first: list[str] = []
        if isinstance(result, Study):
            self._best_first = _designs_best_first(result, units)
            self.all, self.caption = self._of_study(result)
            self.kept = [example for example in self.all if _has_tables(example.run)]
        else:
            self.all = [self._example("", result.meta["model"], result)]
            self.caption = ""
            self.kept = self.all
        self.with_traffic = [example for example in self.kept if not example.run.cells.empty]
        begin = min((example.run.cells["time_s"].min() for example in self.with_traffic), default=0)
        self.axes = Axes.of(units, begin, result.meta.get("counts") or [])

    @property
    def notes(self) -> list[str]:
        if not self.all:
            return ["No run is drawn, since the folder has no finished run."]
        names = [example.run.path.name for example in self.all if example not in self.kept]
        return [f"These runs are not drawn, since their tables have been removed: {', '.join(names)}."] if names else []

    @property
    def for_replay(self) -> dict[str, Run]:
        """By label. The first design and its best rival come first, under the same model."""
        first, *others = self.with_traffic
        by_design = {example.design: example for example in others if example.model == first.model}
        rivals = [by_design[design] for design in self._best_first if design in by_design]
        return {example.label: example.run for example in (first, *rivals[:1], *others)}

    def _example(self, design: str, model: str, run: Run) -> ExampleRun:
        return ExampleRun(design, model, run, self.colours[model])

    def _of_study(self, study: Study) -> tuple[list[ExampleRun], str]:
        done = finished_runs(study)
        if done.empty:
            return [], ""
        keys = ["seed", *swept_keys(study)]
        earning = done[done["revenue"] > 0] if "revenue" in done else done
        candidates = done if earning.empty else earning
        shown = candidates.iloc[0]  # Prefer a run with revenue: price 0 shows no toll.
        rows = rows_like(done, shown, keys)
        if len(rows) > MAX_EXAMPLES and "design" in rows:
            rows = rows_where(rows, model=rows["model"].iloc[-1])
            leading = list(dict.fromkeys([rows["design"].iloc[0], *self._best_first, *rows["design"]]))
            rows = rows[rows["design"].isin(leading[:MAX_EXAMPLES])]
        records = [row for row in rows.head(MAX_EXAMPLES).to_dict("records") if Path(study, RUNS, row["run"]).is_dir()]
        examples = [self._example(row.get("design", ""), row["model"], study.run(row["run"])) for row in records]
        return examples, f"Shown for {point_label(shown, keys)}."


def _designs_best_first(study: Study, units: Units) -> list[str]:
    if not design_names(study):
        return []
    designs = Comparison(study, units)
    return designs.best_first if designs.has_differences else []


def _has_tables(run: Run) -> bool:
    """Whether any of the run's tables exist. A user may delete them to save space: a study does not need them."""
    return any(Path(run, name).is_file() for name in RUN_TABLES)
