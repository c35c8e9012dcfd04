"""Draw the manual's pictures: python docs/make_pictures.py"""

import re
from pathlib import Path

import pmhmm

selection = pmhmm.select_order(pmhmm.datasets.load("geyser")["waiting"], random_seed=1)
print(selection)
pmhmm.plots.selection(selection).savefig(Path(__file__).with_name("geyser.png"), dpi=90)

returns = pmhmm.datasets.load("sp500")["return"]
print(rivals := pmhmm.order.rivals(returns, random_seed=1))
pmhmm.plots.rivals(rivals).savefig(Path(__file__).with_name("rivals.png"), dpi=90)

names: dict = {}
page = Path(__file__).with_name("covariates.md").read_text()
for block in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[:2]:
    exec(block, names)
pmhmm.plots.effects(names["fit"]).savefig(Path(__file__).with_name("effects.png"), dpi=90)
