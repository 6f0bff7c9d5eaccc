"""A table that a spreadsheet saved again gives the same numbers, or a message with the file and the place."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import sumo_bridge
from sumo_bridge.bridge.permits.enforcement import PermitReason
from sumo_bridge.common.errors import InputError
from sumo_bridge.fitting.to_detectors.choice_scores import CONGESTED, FREE, OPEN, RESTRICTED
from sumo_bridge.results.tables import SCHEMAS

STORED = Path(__file__).with_name("format-1")
FOLDERS = {
    **dict.fromkeys(("interfaces", "decisions", "cells", "permits", "tolls"), "toll-run"),
    **dict.fromkeys(("runs", "comparison", "designs"), "design-study"),
    "classes": "class-study",
    "trials": "search",
    "backlog": "queued-run",
    "sensitivity": "sensitivity-study",
    "metering": "metered-run",
    **dict.fromkeys(("health", "measured"), "survey"),
    **dict.fromkeys(("field", "shares"), "field-validation"),
    **dict.fromkeys(("traffic", "behaviour"), "validation"),
}
FREE_TEXT = ("vehicle", "station", "lane", "error", "vehicle_class", "ramp", "assumption")


class Sample:
    """A copy of a stored table, in its folder."""

    def __init__(self, name, tmp_path):
        self.name, self.folder = name, shutil.copytree(STORED / FOLDERS[name], tmp_path / "copy")
        self.path = self.folder / f"{name}.csv"
        self.original = self.load()
        self.fields = pd.read_csv(self.path, dtype=str, keep_default_na=False)

    def load(self):
        return getattr(sumo_bridge.load(self.folder), self.name)

    def save(self, fields):
        fields.to_csv(self.path, index=False)

    def save_with(self, column, value):
        """The value is on line 3."""
        self.save(self.fields.assign(**{column: self.fields[column].mask(self.fields.index == 1, value)}))

    def check_refused(self, message):
        with pytest.raises(InputError, match=re.escape(str(self.path)) + message):
            self.load()


@pytest.fixture(params=SCHEMAS)
def sample(request, tmp_path):
    return Sample(request.param, tmp_path)


def test_extra_columns_another_order_and_empty_rows_do_no_harm(sample):
    fields = sample.fields.iloc[:, ::-1].assign(my_share="mine")
    sample.save(fields.reindex([0, -1, *fields.index[1:], -2]))
    pd.testing.assert_frame_equal(sample.load()[sample.original.columns], sample.original)


@pytest.mark.parametrize("label", ["Total", None])
def test_a_row_of_totals_is_refused(sample, label):
    totals = sample.original.select_dtypes("number").sum().to_dict() | {sample.fields.columns[0]: label}
    sample.save(pd.concat([sample.fields, pd.DataFrame([totals])]))
    sample.check_refused(f", line {len(sample.fields) + 2}, column ")


def test_text_is_refused_in_every_column_of_numbers(sample):
    for column in sample.original.select_dtypes("number").columns.difference(["verdict"]):  # It may be all empty.
        sample.save_with(column, "(0.5)")
        sample.check_refused(rf", line 3, column '{column}': '\(0.5\)' is no number")


@pytest.mark.parametrize("change", [str.swapcase, " {} ".format])
def test_another_spelling_of_a_word_is_refused(sample, change):
    texts = sample.original.dropna(axis=1, how="all").select_dtypes(exclude=["number", "bool", "boolean"])
    words = texts.columns.difference(FREE_TEXT)
    for column in words.difference(["reason"] if sample.name == "health" else []):
        word = sample.original[column].dropna().iloc[0]
        if change(word) != word:
            sample.save_with(column, change(word))
            sample.check_refused(f", line 3, column '{column}': '{re.escape(change(word))}' is no")


@pytest.mark.parametrize(
    ("name", "column", "value", "problem"),
    [
        ("field", "day", "3/4/2025", "'3/4/2025' is not one of '2025-03-04'"),
        ("field", "held_out", "FALSCH", "'FALSCH' is neither True nor False"),
        ("health", "usable", "1", "'1' is neither True nor False"),
        ("decisions", "complied", "yes", "'yes' is neither True nor False"),
        ("shares", "measured_share", "", "it is empty"),
    ],
)
def test_a_changed_field_is_refused(name, column, value, problem, tmp_path):
    sample = Sample(name, tmp_path)
    sample.save_with(column, value)
    sample.check_refused(f", line 3, column '{column}': {problem}")


def test_the_line_in_a_message_counts_empty_ones(tmp_path):
    sample = Sample("cells", tmp_path)
    sample.save_with("group", "GP")
    sample.path.write_text(sample.path.read_text().replace("\n", "\n\n,,,\n", 1))
    sample.check_refused(", line 5, column 'group'")


def test_a_changed_title_is_refused(sample):
    for column in sample.fields:
        title = f" {column.replace('_', ' ').title()}"
        sample.save(sample.fields.rename(columns={column: title}))
        sample.check_refused(f", line 1: the column '{title}' must be titled '{column}'")


def test_a_title_in_other_words_is_refused(sample):
    first = sample.fields.columns[0]
    sample.save(sample.fields.rename(columns={first: "Something else"}))
    sample.check_refused(f", line 1: there is no column '{first}'")


def test_rows_that_are_longer_than_the_header_are_refused(tmp_path):
    sample = Sample("behaviour", tmp_path)
    header, *rows = sample.path.read_text().splitlines()
    sample.path.write_text("\n".join([header, *(f"{row},mine" for row in rows)]))
    sample.check_refused(", line 2: it has more fields than the header")


def test_a_complete_result_must_have_its_rows(sample):
    sample.save(sample.fields[:0])
    sample.check_refused(": the table has no rows")
    sample.path.write_text("")
    sample.check_refused(": the table has no rows")
    sample.path.unlink()
    sample.check_refused(": the table is missing")


def test_an_incomplete_result_need_not(sample):
    (record,) = sample.folder.glob("*.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"status": "incomplete"}))
    assert sample.load().equals(sample.original)
    sample.save(sample.fields[:0])
    assert sample.load().empty
    sample.path.unlink()
    assert sample.load().empty


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("run", ["permits", "tolls"]),
        ("study", ["designs"]),
        ("design-study/runs/exact_e48453db_seed0", ["decisions"]),
        ("validation", ["field", "shares"]),
        ("field-validation", ["traffic", "behaviour"]),
    ],
)
def test_tables_that_do_not_apply_are_empty(folder, names):
    assert all(getattr(sumo_bridge.load(STORED / folder), name).empty for name in names)


def test_a_report_notes_runs_without_any_table_and_refuses_one_that_lacks_some(tmp_path):
    study = shutil.copytree(STORED / "study", tmp_path / "study")
    (study / "runs/balancing_2873c83c_seed0/cells.csv").unlink()
    with pytest.raises(InputError, match=r"cells\.csv: the table is missing"):
        sumo_bridge.write_report(study)
    for path in study.glob("runs/*/*.csv"):
        path.unlink()
    assert "tables have been removed: balancing_2873c83c_seed0." in sumo_bridge.write_report(study).read_text()


def test_the_words_are_those_of_the_writers():
    assert set(SCHEMAS["permits"].words["reason"]) == set(PermitReason)
    assert SCHEMAS["shares"].words == {"hours": (RESTRICTED, OPEN), "traffic": (FREE, CONGESTED)}
