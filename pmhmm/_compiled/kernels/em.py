"""The one EM loop, accelerated by squared extrapolation (Varadhan and Roland 2008).

It knows a model only as a vector of parameters, and three plans that work on that vector.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import run
from pmhmm._compiled.kernels.compiling import helper, kernel, lean
from pmhmm.support.types import Array

RUNNING, CONVERGED, COLLAPSED, FELL, FAILED = range(5)


@lean
def copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _extrapolate(
    point: Array, past: Array, unit: Array, lower: Array, upper: Array, reach: float
) -> float:
    """Jump from three successive points along their curve. Return the step length used."""
    speed = bend = 0.0
    for i in range(len(point)):
        speed += ((past[1, i] - past[0, i]) / unit[i]) ** 2
        bend += ((point[i] - 2 * past[1, i] + past[0, i]) / unit[i]) ** 2
    step = min(max(np.sqrt(speed / (bend + 1e-300)), 1.0), reach)
    for i in range(len(point)):
        now, first = point[i], past[1, i] - past[0, i]
        jumped = past[0, i] + 2 * step * first + step**2 * (now - past[1, i] - first)
        # Go at most nine tenths of the way to a limit: EM cannot come back from one.
        point[i] = min(max(jumped, now + 0.9 * (lower[i] - now)), now + 0.9 * (upper[i] - now))
    return step


@kernel
def iterate(
    point: Array,
    expect: Array,
    maximise: Array,
    tidy: Array,
    unit: Array,
    lower: Array,
    upper: Array,
    n_obs: int,
    reach: float,
    max_steps: int,
    tolerance: float,
) -> tuple[float, int, int, float]:
    """Move `point` uphill. Return its objective, the steps taken, a status and the new `reach`.

    `expect` gives the objective. `maximise` is the M-step, and counts the collapsed states.
    `tidy` makes probabilities sum to 1 after a jump. `reach` caps the jumps; 0 is plain EM.
    """
    past = np.zeros((3, len(point)))
    # A cycle is two plain steps (phases 0 and 1), a jump, and a step that settles it (phase 2).
    steps = phase = calm = 0
    last = cycle_start = -np.inf
    on_trial = collapsed = False
    while True:
        value = run(expect)
        noise = 1e-12 * (abs(last) + n_obs) if steps else 0.0
        if on_trial and (collapsed or not np.isfinite(value) or (phase == 0 and value < last)):
            copy(past[2], point)
            on_trial = collapsed = False
            phase, reach = 0, max(reach / 4, 2.0)
            continue
        if phase < 2:
            if collapsed or not np.isfinite(value):
                return value, steps, COLLAPSED if np.isfinite(value) else FAILED, reach
            if value < last - 1e3 * noise:
                return value, steps, FELL, reach
            if phase == 0:
                gain = value - cycle_start - noise
                calm = 2 if gain < 0.01 * tolerance else calm + 1 if gain < tolerance else 0
                cycle_start = value
            if calm == 2 or steps >= max_steps:
                return value, steps, CONVERGED if calm == 2 else RUNNING, reach
            copy(point, past[phase])
            on_trial, last = False, value
        collapsed = run(maximise) > 0
        steps, phase = steps + 1, (phase + 1) % 3
        if phase == 2 and (collapsed or reach == 0 or steps >= max_steps):
            phase = 0
        elif phase == 2:
            copy(point, past[2])
            on_trial = True
            if _extrapolate(point, past, unit, lower, upper, reach) == reach:
                reach *= 2
            run(tidy)
