"""The first screen, the names of the designs and the replay, in a real browser."""

import re

import pytest

import sumo_bridge
from browser import opened_page
from helpers import cli
from sumo_bridge.simulation.scenario.scenario import open_scenario
from sumo_bridge.studies.compare.designs import describe_designs, open_designs

IN_THE_PAGE = "document.documentElement.scrollWidth <= innerWidth"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("opening")
    designs = ["--design", "Express <lane>: rule=toll,price=0.5", "--design", "rule=open", "--name", "Today"]
    printed = cli(
        "compare", "peak", *designs, "--model", "exact", "--seeds", "0:3", "--simulator", "macro", "--out", out
    )
    return sumo_bridge.load(out), printed.stdout


@pytest.mark.parametrize(
    ("designs", "titles"),
    [
        (["rule=open", "rule=toll", "min_occupancy=3"], ["HOV 2+", "Open to all", "HOT lane", "HOV 3+"]),
        (
            ["rule=toll,price=1", "rule=toll,pricing=speed"],
            ["HOV 2+", "HOT lane (price 1)", "HOT lane (price by speed)"],
        ),
        (["access=continuous"], ["HOV 2+ (2 access points)", "HOV 2+ (continuous access)"]),
        (["rule=open,demand_scale=2"], ["HOV 2+", "Open to all (demand_scale=2)"]),
        (["hours=07:00-09:00"], ["HOV 2+ (all day)", "HOV 2+ (07:00-09:00)"]),
        (["rule=restricted"], ["HOV 2+ [peak]", "HOV 2+ [rule=restricted]"]),
    ],
)
def test_a_name_says_what_sets_a_design_apart(designs, titles):
    with open_scenario("peak") as scenario, open_designs(scenario, designs) as opened:
        assert [own["title"] for own in describe_designs(opened)] == titles


def test_the_terminal_is_short_and_verbose_has_the_rest(study):
    result, printed = study
    assert list(result.runs["design"].unique()) == ["Today", "Express <lane>", "rule=open"]
    assert "Open to all is the best design" in printed
    assert len(printed.splitlines()) < 20
    assert "Who gains" not in printed
    assert "Who gains" in cli("report", result.path, "--verbose").stdout


def test_the_first_screen_holds_the_answer(study):
    with opened_page(study[0].path / "report.html") as page:
        header = page.locator("header")
        assert header.bounding_box()["y"] + header.bounding_box()["height"] < 800
        parts = ("Today, Express <lane> or Open to all?", "2.7 km", "is the best design", "a bus 30", "buffer")
        assert [part for part in parts if part not in header.inner_text()] == []
        assert header.locator(".chart").count() == 1


@pytest.mark.slow
def test_the_replay_shows_the_tables_of_two_designs(study):
    result, _ = study
    with opened_page(result.path / "report.html") as page:
        panels = page.locator(".panel").all()
        assert [own.locator("option:checked").inner_text() for own in panels] == ["Today, exact", "Open to all, exact"]
        assert panels[0].locator(".queued").count() > panels[1].locator(".queued").count()
        page.locator("#replay input").fill("0")
        assert panels[0].locator(".queued").count() == 0
        page.locator("#replay input").fill("7")
        assert page.inner_text("#replay output") == "07:07"
        rows = result.run(result.runs.query("design == 'rule=open'")["run"].iloc[0]).interfaces
        entering = rows[rows["time_s"] // 60 == 7 * 60 + 7].groupby("interface")["ingress_veh"].sum() * 60
        shown = re.findall(r"in (\d+)", " ".join(panels[1].locator(".flow").all_text_contents()))
        assert list(map(int, shown)) == entering.round().tolist() != [0, 0]


@pytest.mark.slow
def test_it_fits_a_phone_and_a_printed_page(study):
    with opened_page(study[0].path / "report.html", 375, 700) as page:
        assert page.evaluate(IN_THE_PAGE)
        assert page.locator(".answer").bounding_box()["y"] < 350
        page.set_viewport_size({"width": 680, "height": 1000})  # The printable width of A4.
        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        page.wait_for_function(IN_THE_PAGE)
        assert page.locator(".panel svg").first.is_visible()
        assert not page.locator("#replay input").is_visible()
        assert page.pdf().startswith(b"%PDF")
