"""Small series for examples. All but the last are public data, as distributed with R.

geyser
    299 successive eruptions of Old Faithful in August 1985: `waiting` and `duration`, in minutes.
    Night-time durations were recorded as 2, 3 or 4. Azzalini and Bowman (1990); package MASS.
airquality
    Daily `ozone` (ppb, 37 gaps), `solar` radiation, `wind` and `temperature` in New York, May to
    September 1973. New York State Department of Conservation and the National Weather Service;
    Chambers, Cleveland, Kleiner and Tukey (1983); package datasets.
discoveries
    The `count` of great inventions and discoveries in each year from 1860 to 1959. The World
    Almanac and Book of Facts (1975); McNeil (1977); package datasets.
sp500
    The daily `return` of the S&P 500 index in the 1990s, in per cent. Venables and Ripley (2002);
    package MASS.
track
    Simulated, by `examples/simulate_track.py`: the hourly `step` (km) and turning `angle` of four
    animals that rest near `water` (its distance, in km) and travel far from it. Its true number of
    states is 2.
"""

from importlib import resources

import pandas as pd

__all__ = ["NAMES", "load"]

NAMES = ("airquality", "discoveries", "geyser", "sp500", "track")


def load(name: str) -> pd.DataFrame:
    """One of the series in `NAMES`, as a DataFrame whose first column is the usual one to model."""
    if name not in NAMES:
        raise ValueError(f"There is no data set {name!r}. Choose from {list(NAMES)}.")
    with (resources.files(__name__) / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    if "date" in table:
        return table.set_index(pd.to_datetime(table.pop("date")))
    return table.set_index("year") if "year" in table else table
