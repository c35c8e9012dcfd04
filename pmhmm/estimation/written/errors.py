"""Standard errors of a written model's variables."""

from typing import NamedTuple

import numpy as np

from pmhmm.estimation.uncertainty import differences, observed_information
from pmhmm.estimation.written.counting import Count
from pmhmm.estimation.written.search import Landscape
from pmhmm.support.types import Array, Params

# In the frame's units, a curvature is about a number of expected events.
_FLAT = 0.01
_STEP, _ROUNDING, _SATURATED = 1e-4, 1e-11, 1e-8


class Errors(NamedTuple):
    """`to_gain` is what a Newton step would still add to the objective."""

    errors: Params
    boundary: Params
    singular: bool
    to_gain: float


def _changes_the_model(landscape: Landscape, point: Array, direction: Array) -> bool:
    """Along a boundary or an ignored variable, no probability and no density of the data moves."""
    surface, frame = landscape.surface, landscape.frame
    here, there = (surface.read(frame.x(z)).trellis for z in (point, point + _STEP * direction))
    weights = here.gradients()[1]
    slopes = np.where(weights > 0, there.log_emission - here.log_emission, 0) / _STEP
    moves = np.abs(there.transition - here.transition).max(axis=(0, 2)) @ weights.mean(axis=0)
    # The first is the information that there would be if the states were known.
    return bool((weights * slopes**2).sum() > 30 * _FLAT or moves > 0.01 * _STEP)


@np.errstate(all="ignore")
def standard_errors(landscape: Landscape, point: Array, count: Count, sound: bool) -> Errors:
    """By the delta method, with the flat directions held. What moves along those has no error."""
    surface, frame = landscape.surface, landscape.frame
    here = {name: value[0] for name, value in surface.variables(frame.x(point)[None]).items()}

    def values(z: Array) -> Array:
        each = surface.variables(frame.x(z)[None]).values()
        return np.concatenate([value.ravel() for value in each], dtype=float)

    def by_name(flat: Array) -> Params:
        parts = np.split(flat, np.cumsum([value.size for value in here.values()])[:-1])
        return {name: own.reshape(here[name].shape) for name, own in zip(here, parts, strict=True)}

    usual = frame.z(frame.generic)
    slopes, elsewhere = (differences(values, z, np.full(len(z), _STEP)) for z in (point, usual))
    reach = np.linalg.norm(elsewhere, axis=0)
    could_vary = reach > _ROUNDING * np.abs(values(usual))
    density = frame.density(landscape.objective)
    information = observed_information(density, point)
    sound = sound and bool(np.isfinite(information).all())
    sizes, axes = np.linalg.eigh(information if sound else np.eye(len(point)))
    flat = sizes < _FLAT
    to_gain = sound * float(((density(point)[1] @ axes) ** 2 / np.maximum(sizes, 1)).sum() / 2)
    if not sound or any(_changes_the_model(landscape, point, axis) for axis in axes.T[flat]):
        return Errors(
            by_name(np.where(could_vary, np.nan, 0.0)), by_name(could_vary & False), True, to_gain
        )
    along = axes.T @ slopes
    stuck = np.linalg.norm(along[flat], axis=0) > 0.01 * np.linalg.norm(along, axis=0)
    # A probability that has rounded to 1 no longer moves at all.
    stuck = could_vary & (stuck | (np.linalg.norm(slopes, axis=0) < _SATURATED * reach))
    errors = np.sqrt((along[~flat] ** 2 / sizes[~flat, None]).sum(axis=0))
    n_null = 0 if landscape.by_map else len(point) - count.n_params
    boundary = {
        name: own & (flat.sum() > n_null) & (landscape.by_map or name not in count.unidentified)
        for name, own in by_name(stuck).items()
    }
    return Errors(by_name(np.where(stuck, np.nan, errors)), boundary, False, to_gain)
