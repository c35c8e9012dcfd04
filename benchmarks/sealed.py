"""Held-out series with plain states, under further noises of instruments, animals and markets.
These kinds only judge a method that is already fixed, so do not look at their code, their series
or their failures before then. A model wrote them without reading or running the method.
"""

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import expit

from benchmarks.noises import Kind, N, Recording, Rng, among, autoregression, levels, path

SEALED: dict[str, Kind] = {}


def fair(z: np.ndarray, order: int) -> bool:
    """Whether each state holds at least a twentieth of the steps."""
    return bool(np.bincount(z, minlength=order).min() >= N / 20)


def visited(rng: Rng, most: int = 4, stay: float = 0) -> np.ndarray:
    """A fair path of one to `most` states."""
    order = int(rng.integers(1, most + 1))
    while True:
        z = path(rng, n_states=order, stay=stay)
        if fair(z, order):
            return z


@among(SEALED)
def a_bead_that_diffuses_between_wells(rng: Rng) -> Recording:
    """It often climbs part of a barrier and falls back. Its state is the last floor it touched."""
    order, barrier = int(rng.integers(1, 5)), rng.uniform(4, 4.7)
    place, z = np.zeros(N), np.zeros(N, int)
    while True:
        well = int(rng.integers(order))
        x = float(well)
        for t, kicks in enumerate(rng.normal(0, np.sqrt(0.006), (N, 25))):
            for kick in kicks:
                slope = np.sin(2 * np.pi * min(max(x, -0.25), order - 0.75))
                x += kick - 0.003 * np.pi * barrier * slope
                if abs(x - round(x)) < 0.1:
                    well = min(max(round(x), 0), order - 1)
            place[t], z[t] = x, well
        if fair(z, order):
            return Recording(8 * place + rng.normal(0, 0.3, N), "normal", z)


@among(SEALED)
def an_aliased_motor_whose_speed_wanders(rng: Rng) -> Recording:
    """It turns about once for each sample, so its vibration shows as beats, now slow, now fast."""
    z = visited(rng)
    slip = rng.uniform(0.3, 0.8) + 0.5 * autoregression(rng, 0.99)
    shake = np.sin(rng.uniform(0, 2 * np.pi) + slip.cumsum())
    return Recording(levels(z, rng) + shake + rng.normal(0, 0.65, N), "normal", z)


@among(SEALED)
def a_scale_with_an_adaptive_filter(rng: Rng) -> Recording:
    """The display smooths small changes heavily, and follows large ones at once."""
    z, calm = visited(rng), rng.uniform(0.1, 0.25)
    y = levels(z, rng) + rng.normal(size=N)
    for t in range(1, N):
        change = y[t] - y[t - 1]
        y[t] = y[t - 1] + change * (calm + (1 - calm) * expit(3 * (abs(change) - 2.5)))
    return Recording(y.round(2), "normal", z)


@among(SEALED)
def sunshine_on_a_thermometer(rng: Rng) -> Recording:
    """Hourly readings of a room with a few set points. They run high by day, unless it is dull."""
    z = visited(rng, stay=rng.uniform(35, 70))
    height = np.maximum(np.sin(2 * np.pi * (np.arange(N) / 24 + rng.random())), 0)
    clear = expit(1.3 * autoregression(rng, 0.9))
    error = 2.8 * height**2 * clear + rng.normal(0, 0.6, N)
    return Recording((10 + 0.7 * (levels(z, rng) + error)).round(2), "normal", z)


@among(SEALED)
def a_rangefinder_in_falling_snow(rng: Rng) -> Recording:
    """A flake may return the pulse early, more often on a long path. Near returns are blanked."""
    z = visited(rng)
    distance = rng.uniform(4, 10) + levels(z, rng)
    flake = rng.exponential(rng.uniform(400, 900), N) * np.exp(0.6 * autoregression(rng, 0.8))
    y = np.minimum(distance, flake) + rng.normal(0, 0.6 + 0.012 * distance)
    return Recording(np.where(y < 3, np.nan, y), "normal", z)


@among(SEALED)
def returns_through_the_trading_day(rng: Rng) -> Recording:
    """Half-hourly returns. In any regime they are widest at the open, and widen at the close."""
    z, slot = visited(rng, 3, stay=rng.uniform(70, 130)), (np.arange(N) + rng.integers(13)) % 13
    profile = 1 + rng.uniform(0.9, 1.5) * np.exp(-slot / 1.2) + 0.5 * np.exp((slot - 12) / 1.2)
    return Recording(0.02 * 5.0**z * profile * rng.standard_t(10, N), "normal", z)


@among(SEALED)
def birds_that_land_in_flocks(rng: Rng) -> Recording:
    """A flock lands and leaves as one, and is counted, with some birds missed, while it stays."""
    z, present = visited(rng, 3, stay=rng.uniform(45, 90)), np.zeros(N, int)
    rate = rng.uniform(6, 9) * 3.5**z
    arrival = np.repeat(np.arange(-20, N), rng.poisson(np.pad(rate, (20, 0), "edge")))
    stay = np.minimum(rng.geometric(0.6, len(arrival)), 20)
    size = rng.geometric(0.35, len(arrival))
    for age in range(20):
        here = (stay > age) & (arrival + age >= 0) & (arrival + age < N)
        np.add.at(present, arrival[here] + age, size[here])
    return Recording(rng.binomial(present, 0.85), "poisson", z)


@among(SEALED)
def sales_from_a_shelf_that_runs_out(rng: Rng) -> Recording:
    """Stock is topped up every few days, to about the forecast. The last day may fall short."""
    z, cycle = visited(rng, 3, stay=rng.uniform(40, 80)), int(rng.integers(3, 7))
    rate = rng.uniform(20, 35) * 3.0**z
    demand, sold, stock = rng.poisson(rate * rng.gamma(80, 1 / 80, N)), np.zeros(N, int), 0
    for t in range(N):
        if t % cycle == 0:
            stock = max(stock, int(rate[t : t + cycle].sum() * rng.normal(1.08, 0.06)))
        sold[t] = min(demand[t], stock)
        stock -= sold[t]
    return Recording(sold, "poisson", z)


@among(SEALED)
def an_engine_that_runs_lean(rng: Rng) -> Recording:
    """Heat in each cycle, at a few loads. Fuel left by a poor burn enriches the next cycle."""
    z, heat, left = visited(rng), np.zeros(N), 0.0
    limit = rng.uniform(0.85, 0.88)
    for t, fed in enumerate(rng.normal(1, 0.035, N)):
        charge = fed + 0.35 * left
        heat[t] = charge * (0.55 + 0.45 * expit((charge - limit - 0.06) / 0.025))
        left = charge - heat[t]
    return Recording(200 * 2.1**z * heat * rng.gamma(1500, 1 / 1500, N), "gamma", z)


@among(SEALED)
def a_survey_with_a_rotating_panel(rng: Rng) -> Recording:
    """Each group is asked in four waves, rests for eight, and is asked in four more."""
    z = visited(rng)
    share = expit(rng.uniform(-3.2, -2.4) + rng.uniform(0.9, 1.1) * z)
    leaning = rng.uniform(0.2, 0.3) * rng.standard_t(6, N + 15)
    yes = np.zeros(N)
    for age in (0, 1, 2, 3, 12, 13, 14, 15):
        odds = share / (1 - share) * np.exp(leaning[15 - age : N + 15 - age])
        yes += rng.binomial(250, odds / (1 + odds))
    return Recording((yes + 0.5) / 2001, "beta", z)


@among(SEALED)
def a_vane_averaged_across_north(rng: Rng) -> Recording:
    """The logger averages bearings as plain numbers, so a gust across north throws it far off."""
    z = visited(rng)
    wind = rng.uniform(0.55, 0.65) + rng.uniform(1.3, 1.5) * z + 0.09 * autoregression(rng, 0.5)
    gusts = (rng.choice([-1, 1]) * wind[:, None] + rng.laplace(0, 0.12, (N, 6))) % (2 * np.pi)
    return Recording(np.angle(np.exp(1j * gusts.mean(1))), "von_mises", z)


@among(SEALED)
def reflectances_seen_through_haze(rng: Rng) -> Recording:
    """Haze draws every ground cover towards one bright grey. Thick cloud is masked."""
    z = visited(rng)
    covers = np.array([[4, 42, 16], [19, 26, 36], [5, 9, 5], [9, 58, 34]])
    ground = rng.permutation(covers)[z] * rng.normal(1, 0.03, (N, 1))
    haze = expit(-3.2 + 1.1 * autoregression(rng, 0.5))[:, None]
    y = (1 - haze) * ground + haze * [65, 68, 50] + rng.normal(0, 1, (N, 3))
    return Recording(np.where(haze > 0.22, np.nan, y), "mvnormal", z)


@among(SEALED)
def a_tracker_that_coasts_when_blind(rng: Rng) -> Recording:
    """An animal at a few perches. While it is hidden, the track goes on at its last velocity."""
    z = visited(rng, stay=rng.uniform(35, 70))
    perches = rng.uniform(6, 8, 4) * np.exp(1j * (np.arange(4) * np.pi / 2 + rng.uniform(0, 6)))
    error = rng.normal(0, 0.7, (N, 2)) @ [1, 1j]
    hidden, velocity = 0, 0j
    for t in range(1, N):
        if z[t] != z[t - 1]:
            hidden = 0
        elif not hidden and rng.random() < 0.025:
            hidden = int(rng.integers(2, 10))
        if hidden:
            error[t], hidden = error[t - 1] + velocity, hidden - 1
        else:
            velocity = 0.25 * (error[t] - error[t - 1]) / max(1, abs(error[t - 1]))
    track = perches[z] + error
    return Recording(np.column_stack([track.real, track.imag]), "mvnormal", z)


@among(SEALED)
def breaths_with_sighs_and_pauses(rng: Rng) -> Recording:
    """A sigh is deep and slow. A pause follows it, and then a few shallow breaths."""
    z, sighs = visited(rng, 3), np.zeros(N)
    times = rng.gamma(4, rng.uniform(12, 25), 100).cumsum().astype(int)
    times = times[times < N]
    sighs[times] = rng.gamma(12, 1 / 12, len(times))
    effort = 0.06 * autoregression(rng, 0.4)
    deeper = signal.lfilter([0.7, -0.25, -0.17, -0.1, -0.05], [1], sighs)
    longer = signal.lfilter([0.3, 0.55, 0.1], [1], sighs)
    volume = 0.45 * 1.9**z * np.exp(effort + deeper + rng.normal(0, 0.06, N))
    period = 4.5 * 0.62**z * np.exp(effort + longer + rng.normal(0, 0.06, N))
    y = pd.DataFrame({"volume": volume, "period": period})
    return Recording(y, {"volume": "gamma", "period": "lognormal"}, z)
