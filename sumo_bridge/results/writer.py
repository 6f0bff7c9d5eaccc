"""Writing a run folder during the run. The folder can be loaded at any time, and records whether it is complete."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any, TextIO

from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, as_record, road_notes
from sumo_bridge.common.records import RunFacts, RunRecord, Status, Summary
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import LOGIT_DEFAULTS, Model, ModelKind
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results import folder as folders
from sumo_bridge.results.columns import HEADERS, Columns, Traffic, cell_columns, cell_labels
from sumo_bridge.results.measures import MEASURES, summarise
from sumo_bridge.results.run_notes import (
    foreign_calibration_note,
    other_model_note,
    passing_speed_note,
    share_error_note,
    summary_notes,
)
from sumo_bridge.results.totals import CorridorTotals
from sumo_bridge.road.corridor.model import Layout

ORIGINS_JOINED_BY = " and "


class LogitOrigin(StrEnum):
    """Where logit's coefficients came from."""

    DEFAULT = "default"
    FITTED = "fitted"
    SURVEYED = "surveyed"  # Fitted to detector data.
    GIVEN = "given"  # By the user.

    @classmethod
    def stored(cls, text: str | None) -> list["LogitOrigin"]:
        """The origins in a record. A study has several if its logit models differ, and none without a logit model."""
        return [cls(word) for word in text.split(ORIGINS_JOINED_BY)] if text else []


def logit_origin(settings: Settings, model: Model | None = None) -> LogitOrigin:
    """The price coefficient does not count."""
    if model is not None and model.kind is ModelKind.LOGIT:
        if settings.fit_of(model.name):
            return LogitOrigin.SURVEYED
        in_force = LOGIT_DEFAULTS | settings.logit_coefficients
        without_price = {"price": 0}
        if dict(model.options) | without_price != in_force | without_price:
            return LogitOrigin.GIVEN
    if not settings.replaces_logit:
        return LogitOrigin.DEFAULT
    if settings.fit and settings.fit.logit_choices:
        return LogitOrigin.FITTED
    return LogitOrigin.GIVEN


class RunWriter:
    def __init__(
        self,
        folder: os.PathLike[str] | str,
        force: bool,
        layout: Layout,
        model: Model,
        settings: Settings,
        scenario: str,
        command: str | None,
        facts: RunFacts,
        with_tables: bool = True,
    ) -> None:
        self.folder = Path(folder).absolute()
        self._with_tables = with_tables
        folders.claim(self.folder, folders.RUN, force)
        self.record: RunRecord = {
            **folders.new_record(Status.INCOMPLETE, scenario, command, settings, layout),
            "error": None,
            **facts,
            "model": model.name,
            "model_options": dict(model.options),
            "logit_coefficients": LOGIT_DEFAULTS | settings.logit_coefficients,
            "logit_origin": logit_origin(settings, model),
            "summary": dict.fromkeys(MEASURES),
            **as_record(road_notes(layout.notes)),
        }
        if with_tables:
            folders.write_record(self.folder / folders.RUN, self.record)
        else:
            self.record["has_tables"] = False
        self._files: dict[str, TextIO] = {}
        for table in ("interfaces", "cells"):
            self._file_of(table)
        nobody_changes = model.kind is ModelKind.NATIVE and facts["simulator"] is Simulator.MACRO
        keeps_out = model.function is None and (model.options.get("share") == 0 or model.options.get("inertia") == 1)
        self._expects_use = not nobody_changes and not keeps_out
        self._calibration_notes = [
            *foreign_calibration_note(settings.fit, layout, scenario),
            *other_model_note(settings, model.name),
        ]
        self._has_separation = settings.corridor.separation is not None
        self.period_starts: list[float] = []  # Of the traffic that has been written.
        self._layout = layout
        self._new_interface_notes: list[Note] = []
        self._totals = CorridorTotals(layout, settings)
        self._labels = cell_labels(layout)
        self.add_decisions([])

    def follow(self, layout: Layout) -> None:
        """Switch to a changed road layout. The record keeps the initial layout, but gains any new interface."""
        if layout is self._layout:
            return
        self._layout = layout
        self._labels = cell_labels(layout)
        self._totals.follow(layout)
        known = self.record["layout"]["interfaces"]
        for interface in layout.describe()["interfaces"][len(known) :]:
            known.append(interface)
            place = f"{interface['start_m']:,.0f} to {interface['end_m']:,.0f} m of corridor {interface['corridor']}"
            text = f"During the run, crossing became possible at {place}. That is the access point {interface['id']}."
            self._new_interface_notes.append(Note(Topic.ROAD, text, interface["id"]))

    def add_traffic(self, times: Array, durations: Array, traffic: Traffic) -> None:
        self._totals.add_traffic(times, durations, traffic)
        self.period_starts += times.tolist()
        self._add("cells", cell_columns(*self._labels, times, durations, traffic))

    def add_idle_time(self, duration: float) -> None:
        """Account for a time without vehicles. No rows are written for it."""
        self._totals.throughput.add(duration, 0.0)

    def add_interfaces(self, columns: Columns) -> None:
        self._totals.add_interfaces(columns)
        self._add("interfaces", columns)

    def add_decisions(self, rows: Iterable[Sequence[Any]]) -> None:
        self._add_rows("decisions", rows)

    def add_tables(self, tables: Mapping[str, Columns]) -> None:
        """Append rows to the tables of the traffic controls, such as tolls. The keys are the table names."""
        for name, columns in tables.items():
            self._add(name, columns)

    def add_backlog(self, times: Array, waiting: Array) -> None:
        """The vehicles that wait to enter the network.

        SUMO counts them at the period's start. The CTM gives the period's highest number.
        """
        self.record["has_backlog"] = len(times) > 0
        self._add("backlog", {"time_s": times, "waiting_veh": waiting})

    def add_permits(self, rows: Iterable[Sequence[Any]]) -> None:
        self._add_rows("permits", rows)

    def close(
        self,
        summary: Summary,
        error: str | None = None,
        notes: Iterable[Note] = (),
        by_class: Mapping[str, Summary] | None = None,
    ) -> None:
        """Finish the record. With an error, the run stays incomplete."""
        for file in self._files.values():
            file.close()
        record = self.record
        totals = self._totals
        summary = dict.fromkeys(MEASURES) | summarise(totals) | summary
        record["summary"] = summary
        record["by_class"] = dict(by_class or {})
        all_notes = [
            *share_error_note(totals.shares),
            *self._unused_notes(),
            *summary_notes(summary),
            *totals.standard.notes(),
        ]
        if not self._has_separation:
            all_notes += passing_speed_note(totals)
        all_notes += [*notes, *self._calibration_notes, *road_notes(self._layout.notes), *self._new_interface_notes]
        record |= as_record(all_notes)
        record["status"] = Status.COMPLETE if error is None else Status.INCOMPLETE
        record["error"] = error
        folders.write_record(self.folder / folders.RUN, record)

    def _unused_notes(self) -> Iterator[Note]:
        """On managed lanes that nobody entered. A shoulder that no policy opens is expected to be empty."""
        if not self._expects_use:
            return
        unchanged = {policy["corridor"] for policy in self.record["policies"] if not policy["changed_lanes"]}
        closed = {corridor.id for corridor in self._layout.corridors if corridor.is_shoulder} & unchanged
        for corridor in sorted(set(self._totals.unused_lanes()) - closed):
            text = (
                f"No vehicle entered the managed lane of corridor {corridor}. Perhaps no driver had a reason to. "
                "Otherwise check the lane's permissions, its connections, and changeLeft or changeRight beside it."
            )
            yield Note(Topic.NO_WAY_IN, text, corridor)

    def _file_of(self, table: str) -> TextIO:
        """It is created on first use."""
        if table not in self._files:
            self._files[table] = (self.folder / f"{table}.csv").open("w", encoding="utf-8", newline="")
        return self._files[table]

    def _add_rows(self, name: str, rows: Iterable[Sequence[Any]]) -> None:
        if name not in self._files:
            rows = [HEADERS[name], *rows]
        file = self._file_of(name)
        csv.writer(file, lineterminator="\n").writerows(rows)
        file.flush()

    def _add(self, name: str, columns: Columns) -> None:
        """Append rows. They hold only numbers and generated ids, so a format string is safe, and it is much faster."""
        if not self._with_tables:
            return
        file = self._file_of(name)
        if file.tell() == 0:
            file.write(",".join(columns) + "\n")
        row = ",".join(_format_of(key, values) for key, values in columns.items()) + "\n"
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        file.write("".join([row % values for values in rows]).replace(",nan", ","))
        file.flush()


def _format_of(name: str, values: Array) -> str:
    """The format of a column. Times need more digits than other values: a week has 604,800 seconds."""
    if values.dtype.kind != "f":
        return "%s"
    return "%.10g" if name == "time_s" else "%.6g"
