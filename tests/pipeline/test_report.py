"""report.html, in headless Chromium."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from support import HEAD, head_sinograms

NAME = "<img src=x onerror=\"document.title='ran'\">{{7*7}}&amp;.npy"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--dump-dom",
] + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
# Works the controls as a reader would, and leaves what it saw in the page.
READER = """<script>
const set = (id, value) => {
  document.getElementById(id).value = value;
  document.getElementById(id).dispatchEvent(new Event("input", { bubbles: true }));
  const canvas = document.getElementById("image");
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return Array.from(data.filter((_, n) => n % 4 == 0));
};
const seen = { fbp: set("split", 100), result: set("split", 0), first: set("slice", 0) };
set("level", 0.02);
seen.windowed = set("width", 0.5);
seen.width = parseFloat(document.getElementById("width-shown").value);
seen.heading = document.querySelector("h1").textContent;
seen.findings = [...document.querySelectorAll("#findings li")].map(item => item.textContent);
seen.images = [...document.images].filter(image => image.naturalWidth).map(image => image.id);
seen.requests = performance.getEntriesByType("resource").length;
document.body.textContent = JSON.stringify(seen);
</script>"""


@pytest.fixture
def page(command):
    y = head_sinograms(3).clone()
    y[0] /= 2
    y[..., 20] = 10.0
    np.save(NAME, y)
    keys = "read.axes=[slices,views,channels]", "output=out"
    assert command(f"input={NAME}", *HEAD, *keys)[0] == 0
    return Path("out/report.html").read_text(encoding="utf-8")


def test_the_controls_show_the_images_and_a_files_name_stays_text(page, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is missing.")
    (path := tmp_path / "read.html").write_text(page + READER, encoding="utf-8")
    line = [browser, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))

    images = np.load("out/image.npy").reshape(3, -1)
    clipped = images[1].clip(*np.percentile(images[1], [0.5, 99.5]))
    assert np.corrcoef(seen["result"], clipped)[0, 1] > 0.999 and seen["fbp"] != seen["result"]
    expected = (255 * ((images[0] - 0.02) / seen["width"] + 0.5)).clip(0, 255)
    assert np.abs(seen["windowed"] - expected).max() < 1.5
    assert seen["heading"].startswith(NAME) and seen["images"] == ["curve", "sinogram", *[""] * 6]
    findings = json.loads(Path("out/metrics.json").read_text())["findings"]
    assert {*seen["findings"]} == {f"{f['kind'].capitalize()}: {f['text']}" for f in findings}
    assert seen["requests"] == 0 and "://" not in page


def test_the_sinogram_shows_what_was_masked(page):
    data = re.search(r'id="sinogram"[^>]*base64,([^"]*)', page)[1]
    colours = imread(io.BytesIO(base64.b64decode(html.unescape(data))))
    is_red = colours[..., 0] > colours[..., 1]
    assert is_red[:, 20].all() and is_red.sum() == len(is_red)
