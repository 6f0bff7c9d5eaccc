"""The page as a reader meets it: its doubts, its clock, its colours, a phone, and the files for a paper."""

import csv
import re
import xml.etree.ElementTree as ET

import pytest

import sumo_bridge
from browser import opened_page
from helpers import cli
from sumo_bridge.report.contents import CaptionedTable
from sumo_bridge.report.export import as_latex, as_markdown

DESIGNS = ("rule=toll,price=0.5", "rule=toll,price=2,separation=barrier,value_of_time_h=30")
PHONE = {"width": 375, "height": 700, "has_touch": True, "is_mobile": True}
TRACES = "[...document.querySelectorAll('.chart')].flatMap(chart => chart.data)"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("page") / "study"
    designs = [word for design in DESIGNS for word in ("--design", design)]
    models = ["--model", "logit", "--model", "balancing"]
    cli(
        "compare",
        "peak",
        *designs,
        *models,
        "--seeds",
        "0:2",
        "--simulator",
        "macro",
        "--out",
        out,
        "--",
        "--scale",
        1.25,
    )
    return sumo_bridge.load(out)


def test_the_first_screen_has_the_nearest_doubt_and_each_designs_assumptions(study):
    waiting = study.runs.query("design == 'peak'").groupby("model")["backlog_veh"].mean().max()
    with opened_page(study.path / "report.html") as page:
        assert "Many vehicles wait outside the road" in page.inner_text(".doubt")
        assert f"{waiting:,.0f} with HOV 2+" in page.inner_text(".doubt")
        assumptions = page.inner_text(".assumptions")
        assert re.search(r"Behind a buffer.* With HOT lane \(.*\): behind a barrier", assumptions)
        assert re.search(r"\$18 an hour.* With HOT lane \(.*\$30 an hour", assumptions)
        assert "high-occupancy toll" in page.inner_text("header")
        text = page.inner_text("body")
    assert "`" not in text
    assert "<code>" not in text
    assert not re.search(r"(?<![\w.])/\w+/", text)  # No absolute path.
    assert "Splits under logit, with HOV 2+" in text
    assert "Revenue ($)" in text


@pytest.mark.slow
def test_the_charts_show_the_simulations_clock_in_every_time_zone(study):
    def ticks(zone):
        with opened_page(study.path / "report.html", timezone_id=zone) as page:
            return [text for text in page.locator("[class$=tick] text").all_text_contents() if ":" in text]

    in_utc = ticks("UTC")
    assert "07:10" in in_utc
    assert ticks("America/Los_Angeles") == ticks("Asia/Kathmandu") == in_utc


@pytest.mark.slow
def test_a_model_has_one_colour_on_the_whole_page(study):
    with opened_page(study.path / "report.html") as page:
        traces = page.evaluate(f"{TRACES}.map(t => [t.name ?? '', t.line?.color ?? t.marker?.color])")
    for model, expected in (("logit", "#D55E00"), ("balancing", "#0072B2")):
        assert {colour for name, colour in traces if model in name} == {expected}
    assert any(name.startswith("HOT lane") for name, _ in traces)


@pytest.mark.slow
def test_a_phone_shows_the_assumptions_and_scrolls_over_a_chart(study):
    with opened_page(study.path / "report.html", **PHONE) as page:
        assert page.locator(".assumptions li").nth(2).bounding_box()["y"] < PHONE["height"]
        chart = page.locator(".chart").first
        chart.scroll_into_view_if_needed()
        box, before = chart.bounding_box(), page.evaluate("scrollY")
        touch = page.context.new_cdp_session(page)
        x, y = box["x"] + 0.7 * box["width"], box["y"] + 0.6 * box["height"]
        touch.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [{"x": x, "y": y}]})
        for moved in range(20, 200, 20):
            touch.send("Input.dispatchTouchEvent", {"type": "touchMove", "touchPoints": [{"x": x, "y": y - moved}]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.wait_for_function(f"scrollY > {before + 100}", timeout=5000)


@pytest.mark.slow
def test_the_replay_has_distances_the_queues_extent_and_those_who_wait_outside(study):
    backlog = study.run(study.runs["run"].iloc[0]).backlog
    with opened_page(study.path / "report.html") as page:
        page.locator("#replay input").fill("14")
        panel = page.locator(".panel").first
        assert {"0 km", "1 km", "2 km"} <= set(panel.locator(".distance").all_text_contents())
        assert panel.locator(".extent").count()
        waiting = backlog.loc[backlog["time_s"] // 60 == 7 * 60 + 14, "waiting_veh"].max()
        assert waiting > 20
        assert f"Waiting outside the road: {waiting:,.0f} vehicles" in panel.locator(".queue").inner_text()


@pytest.mark.slow
def test_every_table_links_to_a_csv_file_that_exists(study):
    with opened_page(study.path / "report.html") as page:
        links = page.evaluate(
            "[...document.querySelectorAll('.scroll')]"
            ".map(table => table.nextElementSibling.querySelector('a').getAttribute('href'))"
        )
    assert "designs.csv" in links
    assert [link for link in links if not link.startswith("data:text/csv") and not (study.path / link).is_file()] == []


@pytest.mark.slow
def test_the_export_has_the_pages_charts_and_tables(study, tmp_path):
    with opened_page(study.path / "report.html") as page:
        titles = page.locator("section:has(.chart) h2").all_inner_texts()
        table_count = page.locator("table").count()
    files = sumo_bridge.export(study, tmp_path)
    texts = [list(ET.parse(path).getroot().itertext()) for path in files if path.suffix == ".svg"]
    assert [title for title, text in zip(titles, texts, strict=True) if title not in text] == []
    assert "Person-hours (h)" in texts[0]
    markdown, latex = ([path for path in files if path.suffix == suffix] for suffix in (".md", ".tex"))
    assert len(markdown) == len(latex) == table_count
    hours = study.runs.query("design == 'peak' and model == 'logit'")["person_hours"].mean()
    assert f"| HOV 2+ | {hours:.1f} |" in markdown[0].read_text()
    assert f"HOV 2+ & {hours:.1f} &" in latex[0].read_text()
    assert "--force" in cli("export", study.path, "--out", tmp_path, status=1).stderr
    latex[0].write_text("My own table.")
    assert "never replaced" in cli("export", study.path, "--out", tmp_path, "--force", status=1).stderr
    assert latex[0].read_text() == "My own table."


def test_a_users_names_stay_text_in_a_paper():
    table = CaptionedTable("50% of $1", "", [["a|b", "c"], ["[x] \\input{y} & <b>_z_", "1 ± 2 ~"]])
    caption, _, *lines = as_markdown(table).splitlines()
    assert (
        caption
        == r"50% of \$1. ± is the 95% confidence interval. \~ marks a change that is not statistically significant."
    )
    *_, row = csv.reader(lines, delimiter="|", escapechar="\\")
    assert [cell.strip() for cell in row[1:-1]] == table.rows[1]
    assert lines[0] == r"| a\|b | c |"
    assert r"{[}x] \textbackslash{}input\{y\} \& \textless{}b\textgreater{}\_z\_ & 1 $\pm$ 2" in as_latex(table, "t")


@pytest.mark.slow
def test_sumos_backlog_is_that_of_its_own_summary(tmp_path):
    summary = tmp_path / "summary.xml"
    run = sumo_bridge.run("peak", "native", 0, tmp_path / "run", sumo_args=["--scale", 1.4, "--summary", summary])
    by_sumo = {float(step.get("time")): int(step.get("waiting")) for step in ET.parse(summary).iter("step")}
    ours = run.backlog.set_index("time_s")["waiting_veh"]
    assert ours.max() > 100
    assert list(ours) == pytest.approx([by_sumo[time] for time in ours.index], abs=3)
    assert any("waited outside the road" in note for note in run.notes)


@pytest.mark.slow
def test_a_search_says_that_its_optimum_is_flat_and_at_the_end_of_its_range(tmp_path):
    search = ["optimize", "peak", "--set", "rule=toll", "--vary", "price=0.001:0.011:0.001", "--simulator", "macro"]
    printed = cli(*search, "--screen-seeds", 100, "--out", tmp_path).stdout
    trials = sumo_bridge.load(tmp_path).trials.iloc[1:]
    alike = trials[trials["person_hours"] <= 1.005 * trials["person_hours"].min()]
    assert f"flat: in the CTM, {len(alike)} designs are within 0.5% of it, with price from 0.001 to" in printed
    assert "which is an end of the range" in printed
