"""Where NUTS starts, and how it should learn the shape of the posterior."""

import numpy as np
from scipy.optimize import minimize

from pmhmm.bayes.specification import Specification
from pmhmm.estimation.starts import loosened
from pmhmm.model.coordinates import Singles
from pmhmm.model.density import Density
from pmhmm.model.structure import Estimate
from pmhmm.support.types import Array

# Below this eigenvalue of a matrix of correlations, trajectories along the axes get long.
_RIDGE = 0.2
_STEP = 1e-4


def interior(spec: Specification, estimate: Estimate | None) -> Array:
    """A point near the EM estimate, but off its zeros and spikes, where NUTS cannot start."""
    problem, structure, n = spec.problem, spec.structure, spec.structure.n_states
    weights, counts = np.ones((len(problem.data), n)), np.zeros((n, n))
    if estimate is not None:
        trellis = problem.trellis(estimate)
        _, weights, slopes, _ = trellis.gradients()
        if not estimate.process:
            counts = (slopes * trellis.transition).sum(axis=0)
        weights = weights + 0.5 / len(weights)
    counts += spec.prior.concentration(n)
    guess = problem.family.guess(problem.sample, weights)
    start = loosened(Estimate(counts / counts.sum(axis=1)[:, None], np.full(n, 1 / n), guess), 1e-6)
    density = spec.density(structure.point(start))
    coordinates = density.coordinates
    if estimate is None:  # with no data to go by, each variable starts at the unit of its scale
        return coordinates.constrain(np.zeros((1, coordinates.size)))[0]
    near = start._replace(params=estimate.params, effects=estimate.effects)
    near = loosened(estimate) if estimate.process else near
    points = np.array([structure.point(start), structure.point(near)])
    if structure.intercepts:  # their joint mode lies far from most of the posterior
        named = structure.named(points)
        for sd, _, _ in structure.intercepts:
            named[sd][1] = named[sd].max(axis=0)
        return points[1]
    x = coordinates.unconstrain(points)
    return coordinates.constrain(_uphill(density, x[density.at_each(x).argmax()])[None])[0]


def _uphill(density: Density, x: Array) -> Array:
    """An estimate on a boundary lies far out in a flat tail, which would mislead the tuning."""
    first = density(x)[0]

    def loss(x: Array) -> tuple[float, Array]:
        value, gradient = density(x)
        return min(first - value, 1e3), -gradient

    if not np.isfinite(first):
        return x
    return minimize(loss, x, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x


@np.errstate(all="ignore")
def has_ridge(density: Density) -> bool:
    """Whether a state's own parameters trade off, as slopes or a skew t's location and tails do."""
    coordinates, structure = density.coordinates, density.coordinates.structure
    if not structure.has_m_step:
        return True
    places = [
        block.source.reshape(structure.n_states, -1)
        for name, block in coordinates.blocks.items()
        if name in structure.family_layout and isinstance(block, Singles)
    ]
    x, moves = coordinates.origin, _STEP * np.eye(coordinates.size)
    for state in np.hstack(places) if len(places) > 1 else ():
        own = state[state >= 0]
        bend = np.array([(density(x - m)[1] - density(x + m)[1])[own] for m in moves[own]])
        scale = np.sqrt(np.diag(bend)) if own.size else np.zeros(1)
        if np.all(scale > 0) and np.linalg.eigvalsh(bend / np.outer(scale, scale))[0] < _RIDGE:
            return True
    return False
