"""Results lead with the probabilities, in print, in a notebook and on a page; and the page works in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import cmrjax as cmr
from cmrjax.output import numbers

HOSTILE = "<img src=x onerror=alert(1)>"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
INSPECT = """<script>onload = () => document.body.textContent = JSON.stringify({
    images: [...document.images].map(image => [image.alt, image.naturalWidth]),
    headings: [...document.querySelectorAll("h2")].map(heading => heading.textContent),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    text: document.body.innerText,
})</script>"""


@pytest.fixture(scope="module")
def fit():
    model = cmr.CJS("~ sex + (1 | time)")
    values = {"phi:Intercept": 1, f"phi:sex[{HOSTILE}]": -0.5, "phi:sd(time)": 0.4, "p": 0.6}
    data = cmr.simulate(model, values, occasions=8, releases=150, groups={"sex": ["F", HOSTILE]}, seed=1)
    return cmr.fit(model, data, seed=1)


def test_probabilities_come_before_coefficients(fit):
    printed, survival = repr(fit), fit.estimates("phi")["mean"][0]
    assert re.search(rf"(?m)^phi\[F,1\] +{survival:.3f} ", printed) and "phi:re(" not in printed
    places = [
        printed.index(text)
        for text in ("Apparent survival (phi), by sex, for the average", "Detection", "phi:Intercept")
    ]
    assert places == sorted(places) and fit.summary().index[0] == "phi:Intercept"


def test_a_notebook_gets_a_table_in_which_text_stays_text(fit):
    shown = fit._repr_html_()
    assert "<table>" in shown and "Detection (p)" in shown and HOSTILE not in shown and html.escape(HOSTILE) in shown


def test_the_methods_say_what_was_done(fit):
    paragraph = fit.methods()
    for fact in (
        "Cormack-Jolly-Seber",
        "1,050 animals over 8 occasions",
        "~ sex + (1 | time) on the logit scale",
        "Uniform(0, 5)",
        "4 chains of 1,000 draws",
    ):
        assert fact in paragraph


def test_the_picture_of_the_data_counts_every_encounter(fit):
    bars = fit.plot_data().axes[0].patches
    assert sum(bar.get_height() for bar in bars) == (fit.data.events != "0").sum()


def test_a_small_p_value_is_not_zero():
    assert numbers.cell("p_value", 1e-9) == "<0.001"


@pytest.mark.skipif(BROWSER is None, reason="no browser is on the PATH")
@pytest.mark.slow
def test_the_report_in_a_browser(fit, tmp_path):
    page = tmp_path / "report.html"
    fit.report(page)
    page.write_text(page.read_text("utf-8").replace("</body>", INSPECT), "utf-8")
    command = [BROWSER, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    command += ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={tmp_path / 'user'}"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    done = subprocess.run(
        [*command, "--window-size=500,900", "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    found = json.loads(html.unescape(re.search(r"(?s)<body>(.*)</body>", done.stdout)[1]))
    images = dict(found["images"])
    assert found["headings"][0] == "Estimates" and found["overflow"] == 0 and HOSTILE in found["text"]
    assert min(images.values()) > 300 and "Estimates of phi" in images and "Estimates of p" not in images
