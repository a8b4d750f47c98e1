"""Reports as they are read: in a browser, in a manuscript, and while a run goes on."""

import html
import json
import math
import re
import shutil
import subprocess
import sys
import time

import pytest

import jaxapc
from jaxapc.base import progress
from jaxapc.results import saving
from tests.helpers import COUNTS, ROOT, powers

SAVED = ROOT / "tests" / "compatibility"
RATES = ["--event", "events", "--exposure", "exposure", "--by", "race"]
SCREENS = {"desktop": (1280, 720), "phone": (375, 667), "print": (672, 1000)}  # the last is A4 within its margins
PROBE = """<body><script>
const found = {}, pages = PAGES;
for (const [name, width, height, page] of pages) {
    const frame = Object.assign(document.createElement("iframe"), {width, height, srcdoc: page});
    frame.onload = () => {
        const own = frame.contentDocument, all = selector => [...own.querySelectorAll(selector)];
        const last = own.querySelector(".finding").lastElementChild;
        found[name] = {
            fits: own.documentElement.scrollWidth <= own.documentElement.clientWidth,
            finding_shows: last.getBoundingClientRect().bottom <= height,
            images_show: all("img").every(image => image.naturalWidth > 300),
            links_lead: all("a[href^='#']").every(a => own.getElementById(a.getAttribute("href").slice(1))),
            offline: !frame.contentWindow.performance.getEntriesByType("resource").length,
        };
        document.body.id = JSON.stringify(found);
    };
    document.body.append(frame);
}
</script></body>"""


@pytest.fixture
def table(tmp_path):
    powers().to_csv(tmp_path / "powers.csv", index=False)
    return tmp_path / "powers.csv"


def test_every_kind_of_report_on_a_desktop_on_a_phone_and_in_print(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    saved = [*SAVED.glob("version_1/*.zip"), SAVED / "version_2" / "regress.zip", SAVED / "version_1" / "study"]
    pages = []
    for path in saved:
        jaxapc.load(path).save(tmp_path / path.stem, figures=path.stem == "decompose")
        page = (tmp_path / path.stem / "report.html").read_text()
        for screen, size in SCREENS.items():
            swapped = page.replace("@media screen", "@media speech").replace("@media print", "@media screen")
            pages.append([f"{path.stem} {screen}", *size, swapped if screen == "print" else page])
    (probe := tmp_path / "probe.html").write_text(PROBE.replace("PAGES", json.dumps(pages).replace("<", r"\u003c")))
    flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", "--hide-scrollbars"]
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    shown = subprocess.run(
        [browser, *flags, *offline, "--dump-dom", probe.as_uri()], capture_output=True, text=True, timeout=180
    )
    found = json.loads(html.unescape(re.search('<body id="([^"]*)"', shown.stdout)[1]))
    assert len(found) == 7 * len(SCREENS)
    assert [(name, check) for name, checks in found.items() for check, holds in checks.items() if not holds] == []


def test_warnings_stand_beside_the_finding_and_one_solution_comes_after_what_is_estimable(tmp_path):
    jaxapc.fit_apc(powers("white"), **COUNTS, out=tmp_path, figures=False)
    page = (tmp_path / "report.html").read_text()
    order = ["fell by 3.0%", "overdispersed", "Contents", "Table 1. Rates by period", "All (net drift)", ". Effects,"]
    assert sorted(order, key=page.index) == order and "&lt;0.001" in page


def test_tables_for_a_manuscript(tmp_path):
    counts = {"group": ["<5% & a_b", "[x]|y"], "deaths": [100, 200], "births": [10_000, 10_000]}
    options = {"by": "group", "event": "deaths", "exposure": "births", "reference": "group=[x]|y"}
    jaxapc.rates(counts, **options, label="group=Group #1", out=tmp_path, figures=False)
    error = 1.959964 * (1 / 100 + 1 / 200 - 2 / 10_000) ** 0.5
    low, high = (f"{0.5 * math.exp(side):.2f}" for side in (-error, error))
    markdown, latex = ((tmp_path / name).read_text() for name in ("tables.md", "tables.tex"))
    assert "| Group #1 | Rate ratio (95% CI) | Difference (95% CI) |\n| :--- | ---: | ---: |\n" in markdown
    assert (
        rf"| \<5% \& a_b | 0.50 ({low}-{high}) | -10.0 (" in markdown and r"| \[x\]\|y | 1.00 (reference)" in markdown
    )
    assert rf"\textless{{}}5\% \& a\_b & 0.50 ({low}--{high}) & $-$10.0 (" in latex and r"Group \#1 &" in latex
    assert (tmp_path / "contrasts.csv").read_text().replace('"', "").startswith("group,base,ratio,ratio_low")


def test_the_finding_is_printed_before_the_figures_are_drawn(table, tmp_path, command, monkeypatch):
    monkeypatch.setattr(saving, "_drawn", lambda document, folder: print("DRAWING") or [])
    (study := tmp_path / "study.toml").write_text(
        'source = "powers.csv"\nlabel = {events = "deaths"}\n[[analysis]]\ncommand = "rates"\nby = "race"\n'
        'event = "events"\nexposure = "exposure"\nlabel = {race = "maternal race"}\n'
    )
    printed = command("rates", table, *RATES, "--out", tmp_path / "alone")[1]
    assert printed.index("The rate ratio was 2.24") < printed.index("DRAWING") < printed.index("Wrote the result")
    monkeypatch.setattr(jaxapc.RatesResult, "_charts", lambda self: [])
    printed = command("run", study, "--out", tmp_path / "study")[1]
    assert printed.index("rate of deaths differ by maternal race?") < printed.index("DRAWING")


def test_a_log_gets_a_line_during_one_long_step(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.001)
    with (tmp_path / "log").open("w") as log:
        monkeypatch.setattr(sys, "stderr", log)
        with progress.progress("Fitting", 8) as show:
            show(2, "")
            for _ in range(3000):
                if "25% done" in (tmp_path / "log").read_text():
                    break
                time.sleep(0.01)
    assert re.fullmatch(
        r"[\d:]{8} Fitting: 0:\d\d:\d\d so far, 25% done", (tmp_path / "log").read_text().splitlines()[-1]
    )
