import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import plants
import scenarios
import synthesis
from encrypted_runtime import RunStoppedError, simulate
from tests.support import TILTED

NAME = "<script>alert(1)</script>"
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def result():
    plant = replace(plants.built_in("dc-motor"), name=NAME)
    pid = synthesis.pid(25, 50, 0.8, tf=0.05, dt=plant.dt, name='"><img src=x onerror=alert(2)>')
    design = synthesis.convert(plant, pid)
    return simulate(plant, design.controller, steps=60, reference=1), design


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is installed, so the report is not opened")
def test_the_report_in_a_browser(result, tmp_path):
    from playwright.sync_api import sync_playwright

    scenarios.save_run(result[0], tmp_path, result[1])
    address, events, requests = (tmp_path / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=QUIET)
        page = browser.new_page()
        for event in ("console", "pageerror"):
            page.on(event, lambda item: events.append(item))
        page.on("dialog", lambda dialog: (events.append(dialog), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.inner_text("h1") == NAME
        assert "<img src=x" in page.inner_text(".lead")
        assert "inside its bound" in page.inner_text(".verdict")
        assert page.locator("script").count() == 0
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 6
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def test_a_lost_loop_has_its_verdict(pendulum, paper_design, tmp_path):
    with pytest.raises(RunStoppedError) as stop:
        simulate(
            pendulum, paper_design.controller, steps=99, initial_state=TILTED, input_saturation=0.5
        )
    scenarios.save_run(stop.value.run, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "did not succeed" in page and "input saturation" in page
    assert "inside its bound" not in page


def test_a_run_of_no_steps_still_leaves_its_files(result, tmp_path):
    run = result[0]
    empty = replace(run.plain, y=run.plain.y[:0], u=run.plain.u[:0])
    scenarios.save_run(
        replace(run, encrypted=empty, plain=empty, original=None, stopped="x"), tmp_path
    )
    assert (tmp_path / "trajectory.csv").read_text().count("\n") == 1


def test_names_stay_text_in_plots_and_notebooks(result, tmp_path):
    run, design = result
    odd = replace(run, plant=replace(run.plant, name="$\\frac{ $ \x1b[31m 電動機"))
    assert odd.plot().get_suptitle().startswith("$\\frac{ $ \\x1b[31m")
    scenarios.save_run(odd, tmp_path)
    for shown in (run, run.plan, design, design.certificate):
        html = shown._repr_html_()
        assert "<table>" in html and "<script" not in html
    assert "data:image/png" in run._repr_html_()


@pytest.mark.slow
def test_design_and_convert_draw(cli, pendulum_files):
    assert cli("design", "plant.json", "-o", "d.json", "--plot", "d.png").status == 0
    assert (
        cli("convert", "plant.json", "predesigned.json", "-o", "c.json", "--plot", "c.png").status
        == 0
    )
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("d.png", "c.png"))
    assert cli("design", "plant.json", "-o", "e.json", "--plot", "plant.json").status == 2


def test_signals_have_their_names(tmp_path):
    scenario = scenarios.load_scenario("dc-motor")
    run = scenario.run(steps=20)
    labels = [axes.get_ylabel() for axes in run.plot().axes]
    assert sorted(labels) == ["error in voltage (V)", "speed (rad/s)", "voltage (V)"]
    scenarios.save_run(run, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "from voltage (V) to speed (rad/s), period 0.05 s" in page and "a PID on r - y" in page
    assert (tmp_path / "trajectory.csv").read_text().startswith("t,y1,u1,")
