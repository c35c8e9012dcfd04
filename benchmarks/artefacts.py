"""Series with plain states, under the artefacts of firmware, trackers and reporting."""

import numpy as np
import pandas as pd
from scipy import fft, ndimage

from benchmarks.noises import Kind, N, Recording, Rng, among, autoregression, levels, path, standard

ARTEFACTS: dict[str, Kind] = {}


def visited(rng: Rng, most: int = 4, stay: float = 0) -> np.ndarray:
    """A path of one to `most` states, each of which holds at least a twentieth of the steps."""
    order = int(rng.integers(1, most + 1))
    while True:
        z = path(rng, n_states=order, stay=stay)
        if np.bincount(z, minlength=order).min() >= N / 20:
            return z


@among(ARTEFACTS)
def a_heartbeat_in_the_electrode(rng: Rng) -> Recording:
    z, beats = visited(rng), np.zeros(N)
    times = (rng.uniform(18, 35) * rng.normal(1, 0.06, N)).cumsum().astype(int)
    beats[times[times < N]] = 1
    pulse = np.convolve(beats, [-0.4, 3, -1.2, 0, 0.2, 0.6, 0.8, 0.5, 0.1], "same")
    return Recording(levels(z, rng) + pulse + rng.normal(0, 0.75, N), "normal", z)


@among(ARTEFACTS)
def a_pump_that_refills(rng: Rng) -> Recording:
    """Pressure sags through each stroke and comes back at once."""
    z = visited(rng)
    stroke = (rng.random() + rng.normal(1, 0.2, N).cumsum() / rng.uniform(12, 45)) % 1
    noise = -0.7 * standard(stroke) + rng.normal(0, 0.7, N)
    return Recording(levels(z, rng) + noise, "normal", z)


@among(ARTEFACTS)
def a_fading_radio_link(rng: Rng) -> Recording:
    """Decibels of a direct wave plus moving reflections. Packets in the deepest fades are lost."""
    z, doppler = visited(rng), rng.uniform(0.3, 1) * np.cos(rng.uniform(0, np.pi, 40))
    waves = np.exp(1j * (np.outer(np.arange(N), doppler) + rng.uniform(0, 2 * np.pi, 40)))
    fade = 20 * np.log10(np.abs(1 + waves.sum(1) / np.sqrt(40 * rng.uniform(5, 10))))
    y = fade.std() * levels(z, rng) + fade + rng.normal(0, 0.5, N) - 110
    return Recording(np.where((fade < -9) | (rng.random(N) < 0.02), np.nan, y), "normal", z)


@among(ARTEFACTS)
def a_running_median_in_the_firmware(rng: Rng) -> Recording:
    z, width = visited(rng), int(rng.choice([3, 5, 7]))
    noise = rng.normal(size=N)
    noise /= ndimage.median_filter(noise, width).std()
    return Recording(ndimage.median_filter(levels(z, rng) + noise, width), "normal", z)


@among(ARTEFACTS)
def lossy_compression_in_blocks(rng: Rng) -> Recording:
    """Each block keeps its cosine coefficients more coarsely the higher their frequency."""
    z, width = visited(rng), int(rng.choice([10, 12, 15]))
    blocks = fft.dct((levels(z, rng) + rng.normal(size=N)).reshape(-1, width), norm="ortho")
    step = np.linspace(0.3, rng.uniform(3, 5), width)
    return Recording(fft.idct(np.round(blocks / step) * step, norm="ortho").ravel(), "normal", z)


@among(ARTEFACTS)
def an_amplifier_near_its_rails(rng: Rng) -> Recording:
    z = visited(rng)
    level = levels(z, rng)
    rails = level.min() - rng.uniform(1, 2.5), level.max() + rng.uniform(0.6, 1.5)
    return Recording(np.clip(level + autoregression(rng, 0.3), *rails), "normal", z)


@among(ARTEFACTS)
def returns_that_bounce_between_bid_and_ask(rng: Rng) -> Recording:
    z = visited(rng, 3, stay=rng.uniform(60, 120))
    volatility = 5.0**z
    value = (volatility * rng.standard_t(7, N)).cumsum()
    trades = value + rng.uniform(0.7, 1.3) * volatility * rng.choice([-1, 1], N)
    return Recording(np.diff(np.round(trades * 4) / 4, prepend=0), "normal", z)


@among(ARTEFACTS)
def a_counter_with_dead_time(rng: Rng) -> Recording:
    """The detector is blind for a moment after each event, so high counts are too regular."""
    z, dead = visited(rng), rng.uniform(0.003, 0.006)
    rate = rng.uniform(10, 16) * 3.6**z
    times = (dead + rng.exponential(size=(N, 400)) / rate[:, None]).cumsum(1) - dead
    return Recording((times < 1).sum(1), "poisson", z)


@among(ARTEFACTS)
def cases_reported_late(rng: Rng) -> Recording:
    """A share of each day's cases, larger at weekends, is booked on the next day."""
    z = visited(rng, 3, stay=rng.uniform(30, 60))
    cases, weekend = rng.poisson(rng.uniform(15, 30) * 5.0**z), np.arange(N) % 7 >= 5
    late = rng.binomial(cases, np.where(weekend, rng.beta(6, 18, N), rng.beta(2, 18, N)))
    return Recording(cases - late + np.append(0, late[:-1]), "poisson", z)


@among(ARTEFACTS)
def intervals_with_missed_and_extra_triggers(rng: Rng) -> Recording:
    z = visited(rng)
    gaps = rng.gamma(150, 0.3 * 1.7**z / 150)
    missed, extra = rng.random(N) < 0.015, np.flatnonzero(rng.random(N) < 0.01)
    times = gaps.cumsum()
    triggers = np.sort([*times[~missed], *(times - gaps * rng.uniform(0.2, 0.8, N))[extra]])
    return Recording(np.diff(triggers, prepend=0), "gamma", z[np.searchsorted(times, triggers)])


@among(ARTEFACTS)
def fractions_of_uneven_numbers_of_reads(rng: Rng) -> Recording:
    z = visited(rng)
    share = rng.uniform(0.06, 0.12) + 0.27 * z
    reads = 15 + rng.negative_binomial(2.5, 2.5 / (2.5 + rng.uniform(110, 180)), N)
    return Recording((rng.binomial(reads, share) + 0.5) / (reads + 1), "beta", z)


@among(ARTEFACTS)
def a_tracker_that_swaps_head_and_tail(rng: Rng) -> Recording:
    z = visited(rng)
    heading = rng.uniform(-np.pi, np.pi) + rng.uniform(1.2, 1.5) * z + rng.vonmises(0, 35, N)
    swapped = rng.random(N) < rng.uniform(0.005, 0.025)
    return Recording(np.angle(np.exp(1j * (heading + np.pi * swapped))), "von_mises", z)


@among(ARTEFACTS)
def fixes_under_moving_satellites(rng: Rng) -> Recording:
    """An animal at a few sites, located with an error ellipse that slowly turns."""
    z, turn = visited(rng), rng.normal(rng.uniform(0.005, 0.02), 0.03, N).cumsum()
    sites = rng.uniform(5.5, 7.5, 4) * np.exp(1j * (np.arange(4) * np.pi / 2 + rng.uniform(0, 6)))
    error = 1.3 * autoregression(rng, 0.3) + 0.45j * autoregression(rng, 0.3)
    fix = sites[z] + error * np.exp(1j * turn)
    return Recording(np.column_stack([fix.real, fix.imag]), "mvnormal", z)


@among(ARTEFACTS)
def two_loggers_whose_clocks_drift_apart(rng: Rng) -> Recording:
    """The pulse logger ends a few steps behind the motion logger, and sometimes loses contact."""
    z = visited(rng, stay=rng.uniform(35, 70))
    behind = np.linspace(0, N - 1 - rng.uniform(1, 4), N)
    pulse = 40 + 4 * (np.interp(behind, np.arange(N), levels(z, rng)) + autoregression(rng, 0.4))
    pulse[np.convolve(rng.random(N) < 0.004, np.ones(12), "same") > 0] = np.nan
    y = pd.DataFrame({"motion": rng.gamma(20, 0.02 * 3.5**z / 20), "pulse": pulse})
    return Recording(y, {"motion": "gamma", "pulse": "normal"}, z)
