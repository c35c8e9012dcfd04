"""Draw the README's comparison: python docs/make_pictures.py"""

from pathlib import Path

import pmhmm

selection = pmhmm.select_order(pmhmm.datasets.load("geyser")["waiting"], random_seed=1)
print(selection)
pmhmm.plots.selection(selection).savefig(Path(__file__).with_name("geyser.png"), dpi=90)
