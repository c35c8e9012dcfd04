"""Draw the manual's pictures: python docs/make_pictures.py [narwhal.csv]

A picture that directly follows a block of code is the last figure which that block draws. The
report's picture needs Chromium. The narwhal tracks of Dupont et al. (2025) are not distributed.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pmhmm
from pmhmm.cli import main

DOCS = Path(__file__).parent.resolve()
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n!\[[^]]*\]\((.*?)\))?", re.MULTILINE | re.DOTALL)


def draw_pages() -> None:
    for page in sorted(DOCS.glob("*.md")):
        blocks, names = BLOCK.findall(page.read_text()), {"__name__": "manual"}
        while blocks and not blocks[-1][1]:
            blocks.pop()
        for code, picture in blocks:
            exec(code, names)
            if picture:
                plt.savefig(DOCS / picture, dpi=90)
            plt.close("all")


def draw_report(browser: str) -> None:
    flags = "--example track --column step angle --emission gamma von_mises --states 1-3"
    main(["select", *flags.split(), "--report", "report.html"])
    options = ["--headless", "--disable-background-networking", "--hide-scrollbars"]
    options += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    options += ["--user-data-dir=profile", "--window-size=1000,800"]
    page = Path("report.html").resolve().as_uri()
    subprocess.run([browser, *options, f"--screenshot={DOCS / 'report.png'}", page], check=True)


def draw_narwhals(tracks: pd.DataFrame) -> None:
    moves = pmhmm.Observations(tracks[["step", "angle"]], groups=tracks["ID"])
    streams = {"step": "gamma", "angle": "von_mises"}
    whales = pmhmm.select_order(moves, range(1, 8), streams, ["rivals", "bic"], random_seed=1)
    print(whales)
    pmhmm.plots.rivals(whales).savefig(DOCS / "narwhal.png", dpi=90)


if len(sys.argv) > 1:
    draw_narwhals(pd.read_csv(sys.argv[1]))
print(pmhmm.order.rivals(pmhmm.datasets.load("sp500")["return"], random_seed=1))
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    draw_pages()
    if chromium := shutil.which("chromium"):
        draw_report(chromium)
