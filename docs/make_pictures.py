"""Draw the manual's pictures: python docs/make_pictures.py [narwhal.csv]

The narwhal tracks of Dupont et al. (2025) are not distributed with pmhmm.
"""

import re
import sys
from pathlib import Path

import pandas as pd

import pmhmm

selection = pmhmm.select_order(pmhmm.datasets.load("geyser")["waiting"], random_seed=1)
print(selection)
pmhmm.plots.selection(selection).savefig(Path(__file__).with_name("geyser.png"), dpi=90)

returns = pmhmm.datasets.load("sp500")["return"]
print(rivals := pmhmm.order.rivals(returns, random_seed=1))
pmhmm.plots.rivals(rivals).savefig(Path(__file__).with_name("rivals.png"), dpi=90)

if len(sys.argv) > 1:
    tracks = pd.read_csv(sys.argv[1])
    moves = pmhmm.Observations(tracks[["step", "angle"]], groups=tracks["ID"])
    streams = {"step": "gamma", "angle": "von_mises"}
    print(
        whales := pmhmm.select_order(moves, range(1, 8), streams, ["rivals", "bic"], random_seed=1)
    )
    pmhmm.plots.rivals(whales).savefig(Path(__file__).with_name("narwhal.png"), dpi=90)

names: dict = {}
page = Path(__file__).with_name("covariates.md").read_text()
for block in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[:2]:
    exec(block, names)
pmhmm.plots.effects(names["fit"]).savefig(Path(__file__).with_name("effects.png"), dpi=90)
