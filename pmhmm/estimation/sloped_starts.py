"""Starts for a model with covariates or lags: those of a plain model, given slopes.

The plain recipes see values that have had the slopes' part taken out. Until a start is `finished`,
a location with lags is the mean after average values, and not the intercept.
"""

import numpy as np

from pmhmm.estimation import starts
from pmhmm.model.problem import Problem
from pmhmm.model.regression.binding import stream_of
from pmhmm.model.regression.terms import OF_CHAIN
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.types import Array, Params

# A random intercept's first sd where no least-squares fit suggests one, on the link's scale.
_FIRST_SD = 0.5
# Chance gives this much at one of a few hundred slopes about once in ten thousand.
_CLEAR_GAIN = 30.0


def _winding(angles: Array, rows: Array) -> Array:
    """Slopes that wind an angle round the circle, which no climb from 0 would reach."""
    steps = np.flatnonzero(~np.isnan(angles))
    steps, grid = steps[:: len(steps) // 1000 + 1], np.arange(-30, 30, 0.2)
    left, slopes = np.exp(1j * angles[steps]), np.zeros(rows.shape[1])
    for j, column in enumerate(rows[steps].T if len(steps) else ()):
        # Twice the gain in log-likelihood, roughly. Of equal windings, the least is taken.
        gains = 2 * np.abs(np.exp(-1j * grid[:, None] * column) @ left) ** 2 / len(steps)
        near = gains >= 0.9 * gains.max()
        if 0.9 * gains.max() > 2 * abs(left.sum()) ** 2 / len(steps) + _CLEAR_GAIN:
            slopes[j] = grid[near][np.abs(grid[near]).argmin()]
            left = left * np.exp(-1j * slopes[j] * column)
    return slopes


class Slopes:
    """For one structure. `pooled` has the slopes that least squares gives all states together."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure
        self.centring, size = problem.centring(structure), len(structure.fixed_point)
        self.pooled, self.spread, self.is_slope = (
            np.zeros(size),
            np.zeros(size),
            np.zeros(size, bool),
        )
        pooled, spread, is_slope = map(structure.named, (self.pooled, self.spread, self.is_slope))
        left = {name: np.asarray(unit) for name, (_, unit) in problem.units(structure).items()}
        for name in (*structure.effect_layout, *(str(past.location.rho) for past in problem.pasts)):
            is_slope[name][...] = True
        for own in structure.regressions:
            fit = problem.pooled.get(own.target)
            scale = left[own.target] if fit else np.array(1.0 if own.target in OF_CHAIN else 0.5)
            for name, per_state, columns in own.slopes():
                spread[name][...] = scale[..., None] * per_state / np.sqrt(len(own.design.names))
                pooled[name][...] = fit.slopes[:, columns].reshape(*scale.shape, -1) if fit else 0
            if own.item.kind == "angle" and own.design.names and not own.item.mixed:
                angles = stream_of(own.target, problem.family, problem.sample).values
                found = _winding(angles, problem.rows(own))
                for name, _, columns in own.slopes():
                    pooled[name][...] = found[columns]
            random = list(own.intercepts(structure.n_states))
            for sd, offsets, _ in random:
                levels = (
                    fit.by_sequence.reshape(*scale.shape, -1) / len(random) if fit else np.zeros(1)
                )
                pooled[sd][...] = np.hypot(levels.std(axis=-1), _FIRST_SD * (scale if fit else 1))
                pooled[offsets][...] = levels / pooled[sd][..., None]
        for location, *_ in problem.pasts:
            rho, whole = str(location.rho), problem.family.units(problem.sample)[location.name][1]
            pooled[rho][...] = problem.pooled[location.name].rho.reshape(pooled[rho].shape[1:])
            spread[rho][...] = (0.5 * left[location.name] / whole)[..., None] / np.sqrt(
                location.lags
            )

    def _finished(self, point: Array) -> Estimate:
        structure = self.structure
        point = structure.point(structure.estimate(point))
        return structure.estimate(self.centring.applied(point, -1.0))

    def _shaken(self, rng: np.random.Generator) -> Array:
        return self.spread * rng.uniform(0.2, 1.3) * rng.standard_normal(len(self.spread))

    def given(
        self, plain: list[Estimate], rng: np.random.Generator | None, pooled: bool = True
    ) -> list[Estimate]:
        """Starts from `problem.level` with the pooled slopes, or from the data with none."""
        base, result = self.pooled.copy(), []
        for name, value in self.structure.named(base).items():
            value *= pooled or self.structure.layout[name].kind == "positive"
        for estimate in plain:
            slopes = base + self._shaken(rng) if rng and rng.random() < 0.7 else base
            result.append(
                self._finished(np.where(self.is_slope, slopes, self.structure.point(estimate)))
            )
        return result

    def with_first_sds(self, estimate: Estimate) -> Array:
        """Its point, with the same random intercepts under the sds that all starts share."""
        point = self.structure.point(estimate)
        own, first = self.structure.named(point), self.structure.named(self.pooled)
        for sd, offsets, _ in self.structure.intercepts:
            own[offsets] *= (own[sd] / first[sd])[..., None]
            own[sd][...] = first[sd]
        return point

    def _level_of(self, smaller: Estimate) -> tuple[Problem, Params]:
        """The data without the smaller fit's shifts, and its parameters to go with them."""
        problem, params = self.problem, dict(smaller.params)
        shifts, weights = (
            dict(problem.hidden(smaller)[0].shifts),
            problem.trellis(smaller).hidden_weights(),
        )
        for location, _, steps, _, centre in problem.pasts:
            if not location.deviations:
                rho, mu = params[str(location.rho)].sum(axis=-1), params[location.name]
                average = rho * centre.reshape(rho.shape[1:])
                shifts[location.name] = np.array(shifts[location.name])
                shifts[location.name][steps] -= np.resize(average, shifts[location.name].shape[1:])
                params[location.name] = mu + average.reshape(
                    len(mu), *[1] * (mu.ndim - rho.ndim), *rho.shape[1:]
                )
        means = {
            name: np.einsum("th,th...->t...", weights, s).reshape(len(s), -1)
            for name, s in shifts.items()
        }
        return problem.levelled(means), params

    def splits(
        self,
        smaller: Estimate,
        count: int,
        rng: np.random.Generator,
        adjacent: bool,
        ways: tuple[str, ...],
    ) -> list[Estimate]:
        """As `starts.split_starts`, and with some states told apart by their slopes."""
        level, params = self._level_of(smaller)
        centred, trellis, result = (
            smaller._replace(params=params),
            self.problem.trellis(smaller),
            [],
        )
        for estimate in starts.split_starts(level, centred, trellis, count, rng, adjacent, ways):
            point = self.with_first_sds(estimate)
            if rng.random() < 0.6:
                shaken = self._shaken(rng)
                for name, value in self.structure.named(shaken).items():
                    if len(smaller.initial) > 1 and self.structure.layout[name].per_state:
                        value[:-1] *= 0.1
                point += shaken
            result.append(self._finished(point))
        return result
