"""Print the shipped data set "track" as CSV: four animals that rest near water, and travel."""

import numpy as np
import pandas as pd
from scipy.special import expit

HOURS = 240
rng = np.random.default_rng(1)


def animal(name):
    hour = np.arange(HOURS)
    water = 1.5 + 1.3 * np.sin(2 * np.pi * (hour / rng.uniform(50, 90) + rng.random()))
    moving = np.zeros(HOURS, dtype=bool)
    for t in hour[1:]:
        moving[t] = rng.random() < expit(-4 + 1.3 * water[t] + 3.5 * moving[t - 1])
    mean, sd = np.where(moving, 2.0, 0.3), np.where(moving, 0.9, 0.2)
    step = rng.gamma((mean / sd) ** 2, sd**2 / mean)
    angle = rng.vonmises(np.where(moving, 0, np.pi), np.where(moving, 3, 0.5))
    lost = rng.random(HOURS) < 0.03  # the collar found no satellite
    step[lost] = angle[lost] = np.nan
    return pd.DataFrame(
        {"step": step, "angle": angle, "animal": name, "hour": hour, "water": water}
    )


track = pd.concat(map(animal, ["Ada", "Bo", "Cy", "Di"]))
print(track.round(3).to_csv(index=False), end="")
