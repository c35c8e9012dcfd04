"""The evidence under a wider or a narrower prior, from the draws that are already there.

It is this prior's evidence times the posterior mean of the ratio of the two priors.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pmhmm.bayes.constant import prior_mass
from pmhmm.bayes.evidence.bridge import mean_and_variance
from pmhmm.bayes.evidence.rounds import Progress
from pmhmm.bayes.sampling import points_of
from pmhmm.bayes.specification import Specification
from pmhmm.bayes.targets import BuiltInTarget
from pmhmm.model.problem import Problem
from pmhmm.order.methods.evidence.result import Estimated
from pmhmm.parameters.prior import Prior, check_prior

_DRAWS = 600
_MASS_SE = 0.05
# With fewer effective draws, a weighted mean is often too low, and by more than its error says.
_LEAST_EFFECTIVE, _ERROR_IN_DOUBT = 100, 1.0


def scaled(problem: Problem, factor: float) -> Problem:
    """With a prior about `factor` times as wide."""
    prior, root = check_prior(problem.prior), factor**0.5
    hyper = problem.family.widen(problem.hyper or {}, factor)
    # The Dirichlet weights change less, because small ones pile up on the boundary.
    stay, move, separation = prior.stay / root, prior.move / root, prior.separation * root
    return replace(problem, prior=Prior(stay, move, hyper, prior.effect * factor, separation))


@np.errstate(all="ignore")
def reweighted(progress: Progress, others: list[Problem]) -> list[Estimated]:
    """The evidence of one order, under the prior of each of the `others`."""
    assert isinstance(progress.target, BuiltInTarget)
    spec, (evidence, weights, _) = progress.target.spec, progress.appraisal
    if weights is None:
        return [Estimated(np.nan, np.inf, False)] * len(others)
    some = slice(None, None, len(weights) // _DRAWS + 1)
    points = np.concatenate([points_of(spec, walker)[some] for walker in progress.walkers])
    weights = weights.reshape(len(progress.walkers), -1)[:, some]
    own = spec.density(points[0])
    x = own.coordinates.unconstrain(points)
    before = own.at_each(x) - spec.prior_mass.log_mass

    def under(other: Problem) -> Estimated:
        logs = Specification(other, spec.structure).density(points[0]).at_each(x) - before
        shift = logsumexp(logs := logs.reshape(weights.shape), b=weights / weights.sum())
        ratios = np.exp(logs - shift)
        sound = weights.sum() ** 2 / ((weights * ratios) ** 2).sum() >= _LEAST_EFFECTIVE
        mass = prior_mass(other, spec.structure, _MASS_SE if sound else _ERROR_IN_DOUBT)
        se = np.sqrt(mean_and_variance(ratios, weights)[1] + evidence.se**2 + mass.se**2)
        return Estimated(
            evidence.log_evidence + shift - mass.log_mass,
            se if sound else max(se, _ERROR_IN_DOUBT),
            bool(sound and evidence.reliable),
        )

    return [under(other) for other in others]
