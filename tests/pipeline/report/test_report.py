"""The report in a real browser, and users' names in everything that is written."""

import csv
import os
import re
import shutil
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from python_calamine import CalamineWorkbook

from meterwise.datasets import simulate_campaign, simulate_plant
from meterwise.pipeline import plots
from meterwise.stages import reconcile

BROWSER = os.environ.get("CHROMIUM") or shutil.which("chromium")
QUIET = "gpu quic background-networking component-update sync"
NAMES = ["<script>alert(1)</script>", "=SUM(A1)", "[red]", '<img src="x"> &amp; %{y}']
DRAWN = ".trace path, .hm image, .sankey-link"

needs_browser = pytest.mark.skipif(not BROWSER, reason="there is no Chromium")


@contextmanager
def opened(report, draws_all=True, width=1366):
    """The page with every view of every chart drawn. Any error, dialog or request fails."""
    from playwright.sync_api import sync_playwright

    address, trouble = Path(report).resolve().as_uri(), []
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{feature}" for feature in QUIET.split())]
        browser = playwright.chromium.launch(executable_path=BROWSER, args=flags)
        page = browser.new_page(viewport={"width": width, "height": 768})
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on(
            "request",
            lambda request: (
                request.url.startswith((address, "blob:")) or trouble.append(request.url)
            ),
        )
        page.goto(address)
        for figure in page.locator("figure").all() if draws_all else ():
            figure.evaluate("own => own.closest('details')?.setAttribute('open', '')")
            figure.scroll_into_view_if_needed()
            for view in reversed(range(min(3, figure.locator("option").count()))):
                figure.locator("select").select_option(index=view)
            figure.locator(DRAWN).first.wait_for(state="attached")
        yield page
        browser.close()
    assert not trouble


@needs_browser
@pytest.mark.parametrize(
    ("example", "charts"), [("steam", 12), ("terminal", 8), ("four-masses", 6), ("outages", 4)]
)
def test_the_charts_are_drawn_offline_and_tables_sort(meterwise, example, charts):
    meterwise("demo", example, "-o", "out")
    with opened("out/report.html") as page:
        assert page.locator("figure").count() == charts
        findings = page.locator("#findings li")
        assert findings.count() == page.locator("#findings li:has(.step)").count() > 0
        table = page.locator("#nodes table" if example == "terminal" else "table:has(th.n)").first
        column = table.locator("th.n").last
        at = column.evaluate("heading => heading.cellIndex") + 1
        for sign in (1, -1):
            column.click()
            cells = table.locator(f"td:nth-child({at})").all_inner_texts()
            steps = sign * np.diff([float(cell.replace(",", "")) for cell in cells])
            assert steps.min() >= 0 < steps.max()


def in_view(locator):
    box = locator.bounding_box()
    return box["y"] >= -1 and box["y"] + min(box["height"], 300) <= 768


@needs_browser
def test_a_reader_gets_from_the_first_screen_to_the_evidence(meterwise):
    meterwise("demo", "-o", "out")
    with opened("out/report.html", draws_all=False) as page:
        for card in ("answer", "first", "key-results", "news"):
            box = page.locator(f"#{card}").bounding_box()
            assert box["y"] + box["height"] <= 768
        assert "F_S12" in page.locator("#first").inner_text()
        for number, sensor in enumerate(["F_S12", "F_S21", "F_S6", "F_S14"], 1):
            page.locator("#findings li:first-child tr", has_text=sensor).first.locator("a").press(
                "Enter"
            )
            evidence = page.locator(f"#episode-{number}")
            evidence.locator(DRAWN).first.wait_for()
            assert in_view(evidence)
            assert sensor in evidence.locator(".gtitle").text_content()
        assert "leak at N7" in page.locator("#episode-2 .annotation").last.text_content()
        with page.expect_download() as saving:
            page.locator("#episode-1 .save").click()
        assert Path(saving.value.path()).read_bytes().startswith(b"\x89PNG")

        for section, name, first_cell in (("meters", "S17", "F_S17"), ("nodes", "N8", "N8")):
            page.locator(f"#flowsheet a[data-pick={name}]:has(text)").click()
            row = page.locator(f"#{section} .view:not([hidden]) .picked")
            assert row.locator("td").first.inner_text() == first_cell
            assert in_view(row)
            assert page.locator(f"#{section} .ytitle").text_content() == f"{name} (t/h)"
        page.locator("#meters .views select").select_option(index=2)
        assert "set aside" in page.locator("#meters .view:not([hidden])").inner_text()


@needs_browser
def test_the_page_fits_a_phone_and_prints_every_chart(meterwise):
    meterwise("demo", "tank-farm", "-o", "out")
    with opened("out/report.html", draws_all=False, width=390) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert page.locator("figure:has(svg)").count() < page.locator("figure").count()
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator("details:not([open])").count() == 0
        assert page.locator("figure:has(svg)").count() == page.locator("figure").count()


@needs_browser
def test_a_large_plant_opens_by_area_and_can_be_searched(meterwise, write):
    """Ten trains of eight meters. In one, a meter is high, and each ends in an oil by volume."""
    streams, sensors, areas = {}, {}, {}
    for train in "ABCDEFGHIJ":
        nodes = areas[f"train {train}"] = [f"{train}n{number}" for number in range(7)]
        for number, ends in enumerate(zip([None, *nodes], [*nodes, None], strict=True)):
            streams[f"{train}{number}"] = dict(zip(("from", "to"), ends, strict=True))
            sensors[f"F{train}{number}"] = {"measures": f"{train}{number}", "sd": 1}
    streams["G7"]["wet"] = True
    sensors["FG7"]["measures"] = "G7.wet"
    table = pd.DataFrame(np.random.default_rng(0).normal(100, 1, (40, 80)), columns=list(sensors))
    table["FG7"] += 25
    table.loc[20:, "FG3"] += 20
    sensors["water"] = {"measures": "G7.moisture", "value": 20, "sd": 0.1}
    plant = {"unit": "t/h", "streams": streams, "sensors": sensors, "areas": areas}
    write("plant.yaml", yaml.safe_dump(plant))
    meterwise("isolate", "plant.yaml", write("day.csv", table.to_csv(index=False)), "-o", "out")
    with opened("out/report.html", draws_all=False) as page:
        first = page.locator("#areas details").first
        assert first.locator("summary").inner_text() == "train G: 9 meters; at fault: FG3"
        assert page.locator("#areas .sheet:visible").count() == 1
        wet = first.locator("a[data-pick=G7]:has(text)").text_content()
        assert "G7: measured. Meters: FG7" in wet
        assert "meter: 125 t/h" in wet
        meters = page.locator("#meters tbody tr:visible td:first-child")
        first.get_by_text("Show only this area").click()
        assert sorted(meters.all_inner_texts()) == [*(f"FG{n}" for n in range(8)), "water"]
        page.locator("#search select").select_option(index=0)
        page.locator("#search input").fill("fb5")
        assert meters.all_inner_texts() == ["FB5"]


def test_made_up_names_are_put_in_words(meterwise):
    said = meterwise("demo", "tank-farm", "-o", "out", "--verbose")
    page = Path("out/report.html").read_text("utf-8")
    assert "stock change of T1" in page
    assert not re.search(r"T\d\.(accumulation|opening_)", said + page)


@pytest.fixture
def odd_names(meterwise, write):
    """Results of a plant whose streams, sensors, node, unit and scenario have hostile names."""
    feed, top, bottom, node = NAMES
    streams = {feed: {"to": node}, top: {"from": node}, bottom: {"from": node}}
    sensors = {name: {"measures": name, "sd": 1} for name in streams}
    sensors[node] = {"measures": feed, "sd": 1}
    write(
        "plant.yaml",
        yaml.safe_dump({"name": feed, "key": [top], "streams": streams, "sensors": sensors}),
    )
    rows = np.random.default_rng(0).normal([100, 60, 40, 100], 1, (40, 4))
    rows[20:, 0] += 20
    with open("readings.csv", "w", newline="") as file:
        csv.writer(file).writerows([NAMES, *rows.tolist()])
    stages = dict.fromkeys(("classify", "reconcile", "isolate", "intervals", "reliability"))
    stages["account"] = {"every": "all"}
    job = {"plant": "plant.yaml", "campaign": "readings.csv", "stages": stages, "description": node}
    write("job.yaml", yaml.safe_dump(job | {"scenarios": {feed: {}}}))
    return meterwise("run", "job.yaml", "-o", "out")


@needs_browser
def test_names_stay_text_in_the_page_and_the_flowsheet(odd_names):
    with opened("out/report.html") as page:
        assert page.locator("h1").inner_text() == NAMES[0]
        assert set(NAMES) == set(page.locator("#flowsheet text:not(.flow)").all_text_contents())
        assert set(NAMES) <= set(page.locator("#reliability .ytick text").all_text_contents())
        assert set(NAMES) <= set(page.locator("td").all_text_contents())
        assert NAMES[1] in page.locator("#key-results").inner_text()
        assert NAMES[0] in page.locator("#episode-1 .annotation").first.text_content()
        assert NAMES[3] in page.locator(".sankey .node-label").all_text_contents()
        page.locator("#flowsheet a:has(rect)").click()
        assert page.locator("#nodes .picked td").first.inner_text() == NAMES[3]
        assert page.locator("img").count() == 0


def test_names_stay_text_in_the_workbook_and_the_terminal(meterwise, odd_names):
    assert all(name in odd_names for name in NAMES)
    meterwise("export", "out", "-o", "book.xlsx")
    book = CalamineWorkbook.from_path("book.xlsx")
    rows = book.get_sheet_by_name("readings", load_merged_cells=False).to_python()
    assert any(heading.startswith(tuple(NAMES)) for heading in rows[0])
    with zipfile.ZipFile("book.xlsx") as book:
        assert not any(b"<f>" in book.read(part) for part in book.namelist())


def test_the_report_is_rebuilt_from_the_stored_datasets_alone(meterwise):
    meterwise("demo", "uncertain-model", "-o", "out")
    first = Path("out/report.html").read_bytes()
    shutil.rmtree("out/inputs")
    Path("out/report.html").unlink()
    Path("out").rename("moved")
    meterwise("report", "moved")
    assert Path("moved/report.html").read_bytes() == first
    assert "run.json" in meterwise("report", ".", status=2)


def test_a_long_series_is_thinned_and_keeps_its_spikes():
    plant = simulate_plant(6)
    campaign = simulate_campaign(plant, 60_000)
    campaign["reading"][12_345, 0], campaign["reading"][54_321, 0] = 1e6, -1e6
    figures = plots(reconcile(plant, campaign), plant, campaign)
    sensor, variable = plant["sensor"].item(0), plant["variable"].item(0)
    (dots,) = figures[f"estimates/{variable}"].select_traces({"name": sensor})
    assert len(dots.y) < 3000
    assert (min(dots.y), max(dots.y)) == (-1e6, 1e6)
