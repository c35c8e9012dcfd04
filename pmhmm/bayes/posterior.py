"""`pmhmm.sample` and `pmhmm.marginal_likelihood`."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from pmhmm.bayes.attach import attach
from pmhmm.bayes.bridge import worst_rhat
from pmhmm.bayes.evidence import Evidence, estimate_evidence
from pmhmm.bayes.sampling import BuiltInPosterior, NutsOptions, Posterior, check_room
from pmhmm.bayes.specification import Specification, nested_fits_for
from pmhmm.chains.base import Chain
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.fitting import check_has_data, refuse_beside_model
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.result import NestedFits, solution_of
from pmhmm.model.description import Description
from pmhmm.parameters.prior import Prior
from pmhmm.support.compat import groups_of
from pmhmm.support.display import stages
from pmhmm.support.errors import check_size
from pmhmm.support.parallel import Workers, root_seed
from pmhmm.support.types import Fixed, Forbidden, Formulas, InferenceData, Initial, PmModel, Seed

if TYPE_CHECKING:
    from pmhmm.bayes.pymc_draws import PyMCDraws

_LARGEST_RHAT = 1.01  # as in pm.sample


def _problems(idata: InferenceData, names: Iterable[str], angles: Collection[str]) -> Iterator[str]:
    groups = groups_of(idata)
    if divergences := int(groups["sample_stats"]["diverging"].sum()):
        yield (
            f"There were {divergences} divergences after tuning. Raise target_accept, or use a "
            "narrower prior or fewer states."
        )
    each = []
    for name in names:
        values = groups["posterior"][name].values
        values = np.sin(values - values[0, 0]) if name in angles else values
        each.append(values.reshape(*values.shape[:2], -1))
    if each[0].shape[1] >= 4 and (r_hat := worst_rhat(np.concatenate(each, 2))) > _LARGEST_RHAT:
        yield (
            f"The largest R-hat is {r_hat:.3f}, above {_LARGEST_RHAT}, so the chains may not have "
            "converged. Take more draws."
        )


def _of_pymc_model(
    model: PmModel, n_states: int | None, root: int
) -> tuple[Posterior, list[str], list[str]]:
    """The posterior, its variables and its angles."""
    from pmhmm.bayes.pymc_posterior import PyMCPosterior  # these import PyMC
    from pmhmm.estimation.pymc_model.fitting import fit_pymc_model, read

    _, scaled, point, _ = fit_pymc_model(read(model, n_states), False, SearchOptions(), root)
    names = list(scaled.model_graph.places)
    angles = [name for name in names if scaled.reported.range_of(name) == "angle"]
    return PyMCPosterior(scaled, point), names, angles


def _of_built_in(
    nested_fits: NestedFits, prior: Prior | None, order: int, nuts: NutsOptions
) -> tuple[Posterior, list[str], list[str]]:
    spec = Specification.from_arguments(nested_fits, prior, order)
    estimate = None
    if spec.problem.n_obs:
        spec.problem.check_estimable()
    check_room(nuts, spec.structure.n_params)
    if spec.problem.n_obs:
        estimate = solution_of(nested_fits.fit(order)).estimate
    for doubt in spec.problem.family.doubts(spec.problem.response):
        warnings.warn(doubt, stacklevel=3)
    layout = spec.structure.layout
    angles = [name for name, item in layout.items() if item.kind == "angle"]
    return BuiltInPosterior(spec.problem, spec.structure, estimate, None), list(layout), angles


def sample(
    y: Data | None = None,
    n_states: int | None = None,
    emission: Emission = "normal",
    prior: Prior | None = None,
    initial: Initial = "auto",
    *,
    model: PmModel | None = None,
    formula: Formulas | None = None,
    chain: str | Chain = "markov",
    forbidden: Forbidden | None = None,
    fixed: Fixed | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    random_seed: Seed = None,
    progressbar: bool = True,
    n_jobs: int | None = None,
) -> InferenceData:
    """Draw from the posterior by NUTS, from all the modes that matter.

    The draws are relabelled, ready for ArviZ. They record their model, so the functions that work
    on draws need no `model`. The arguments are those of `pmhmm.fit` and `pm.sample`, but `prior`
    defaults to `Prior()`, and a "free" start is uniform on the simplex. A fixed value has no prior.
    A formula for `mu` adds `mu_coefficients`, and random intercepts are drawn with the rest. It
    warns of divergences, and of an R-hat above 1.01.

    A PyMC `model` around `pmhmm.HMM` takes the place of the data and of all that describes a
    built-in model. Its chains start at the modes that a search finds, and run in this process.
    """
    nuts = NutsOptions(draws, tune, chains, target_accept)
    root = root_seed(random_seed)
    workers = Workers(n_jobs if model is None else 1)
    with stages(["search", "NUTS"], progressbar) as begin:
        if model is not None:
            refuse_beside_model(
                y=y,
                emission=emission,
                prior=prior,
                initial=initial,
                formula=formula,
                chain=chain,
                forbidden=forbidden,
                fixed=fixed,
            )
            target, names, angles = _of_pymc_model(model, n_states, root)
        else:
            check_has_data(y)
            order = check_size(n_states)
            description = Description.from_arguments(
                chain, initial, forbidden, fixed, order, formula
            )
            nested_fits = nested_fits_for(y, emission, description, order, root, workers)
            target, names, angles = _of_built_in(nested_fits, prior, order, nuts)
        begin("NUTS")
        idata = target.sampled(nuts, root, workers)
    for doubt in _problems(idata, names, angles):
        warnings.warn(doubt, stacklevel=2)
    return idata


def marginal_likelihood(
    idata: InferenceData,
    model: PmModel | None = None,
    state_dims: Sequence[str] | None = None,
    random_seed: Seed = None,
) -> Evidence:
    """The log marginal likelihood of a model, by bridge sampling from its posterior draws.

    It accounts for the labellings that a model of up to 20 states has, whether or not the prior
    treats them alike and the draws are relabelled. A prior that a transform such as `ordered` cuts
    off is renormalised. Discrete free variables and improper priors are refused. The draws are
    held against a search for modes, and the result is not `reliable` if they miss one that matters.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one recorded by `pmhmm.sample`, or else the one in context.
    state_dims : sequence of str, optional
        The dims that run over states; by default "state" and "next_state". Pass () to say that
        the states cannot be exchanged, and that the chains cover the whole posterior.
    """
    source = attach(idata, model, state_dims)
    rng = np.random.default_rng(random_seed)
    evidence = estimate_evidence(source, rng).evidence
    if source.built_from is not None or not evidence.reliable:
        return evidence
    from pmhmm.bayes.pymc_posterior import missed_by  # it imports PyMC

    doubt = missed_by(cast("PyMCDraws", source), rng)
    return replace(evidence, notes=(doubt,)) if doubt else evidence
