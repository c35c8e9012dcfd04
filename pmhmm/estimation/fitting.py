"""`pmhmm.fit`."""

import inspect
from collections.abc import Mapping

from numpy.typing import ArrayLike

from pmhmm.chains.base import Chain
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import Maximum, SearchOptions, maximise_from
from pmhmm.estimation.nested import (
    check_map_prior,
    may_free_initial,
    rejects_stationary,
    with_free_initial,
)
from pmhmm.estimation.pymc_model.result import ModelFit
from pmhmm.estimation.result import Fit, NestedFits, fit_of
from pmhmm.estimation.starts import given_start
from pmhmm.inference.frozen import FrozenHMM, definition_of
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.errors import check_size
from pmhmm.support.parallel import Workers, root_seed
from pmhmm.support.types import Forbidden, Formulas, Initial, PmModel, Seed


def is_map(estimate: str) -> bool:
    if estimate not in ("ml", "map"):
        raise ValueError(f"estimate must be 'ml' or 'map', not {estimate!r}.")
    return estimate == "map"


def refuse_beside_model(**arguments: object) -> None:
    defaults = {"emission": "normal", "chain": "markov", "initial": "auto"}
    if given := [
        name
        for name, value in arguments.items()
        if not (value is None or (isinstance(value, str) and value == defaults.get(name)))
    ]:
        raise ValueError(
            f"A PyMC model holds its own data, emissions, chain and prior. Leave out {given}."
        )


def check_has_data(y: Data) -> None:
    if y is None:
        raise TypeError("Give the data as the first argument, or a PyMC model as model=.")
    if hasattr(type(y), "basic_RVs") or inspect.isfunction(y):
        raise TypeError(
            "The first argument is the data. Pass a PyMC model or its builder as model=."
        )


def fit(
    y: Data | None = None,
    n_states: int | None = None,
    emission: Emission | None = None,
    initial: Initial = "auto",
    prior: Prior | None = None,
    random_seed: Seed = None,
    *,
    model: PmModel | None = None,
    estimate: str | None = None,
    formula: Formulas | None = None,
    chain: str | Chain | None = None,
    start: FrozenHMM | ModelFit | None = None,
    method: str = "em",
    forbidden: Forbidden | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    n_starts: int | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    n_jobs: int | None = None,
) -> Fit | ModelFit:
    """Fit a hidden Markov model by maximum likelihood, or with a prior by MAP.

    It returns a `Fit`, or for a `model` a `ModelFit`.

    Parameters
    ----------
    y : data
        Anything that `Observations` takes, or an `Observations`. NaN is a gap.
    n_states : int
        May be left out with a `start`.
    emission : str, family, or dict from column to either
        "normal" by default, or the family of the `start`.
    initial : "auto", "stationary", "uniform", "free" or array of shape (K,)
        The distribution of each sequence's first state. Only "free" adds parameters. "auto" is
        stationary, or free if there are several sequences and they reject that or the chain is
        reducible; `Fit.initial` says which.
    prior : Prior, optional
        Gives the posterior mode, on the scale in which the prior is stated.
    model : pm.Model, optional
        Any model around an observed `pmhmm.HMM`, in place of the data and all that describes a
        built-in model. It is always fitted by L-BFGS, in this process.
    estimate : "ml" or "map", optional
        By default "map" with a `prior`, and otherwise "ml".
    formula : str or list of str, optional
        Lets a parameter, `transition` or `initial` depend on the covariates of an `Observations`,
        as in "mu ~ x + shared(z) + (1 | sequence)".
    chain : str or an object from `pmhmm.chains`, optional
        How the states follow one another: "markov" (the default), "independent", "sticky",
        "semi_markov" or "continuous".
    start : FrozenHMM or ModelFit, optional
        Maximise from here alone, and keep its order of states. Its formulas and chain are the
        default. Beside `model`, it is the fit of a simpler model, whose states join the starts.
    method : "em" or "direct"
        Accelerated EM, or L-BFGS on the exact gradient. Formulas, lags, and the semi-Markov and
        continuous chains always use L-BFGS.
    forbidden : boolean array of shape (K, K), or list of pairs (from, to), optional
        Transitions that cannot happen.
    fixed : dict, optional
        Values for the chain's or the family's parameters, with NaN where they are free.
    n_starts : int, optional
        By default from 10 to 200, with more for short series and many states. A larger number adds
        starts to the default search.
    max_iter : int
        The most steps from any one start.
    tol : float
        A run has converged when its cycles of three steps gain less than `tol` in log-likelihood.
    n_jobs : int, optional
        Workers for the starts, as in joblib. The result does not depend on it.

    Examples
    --------
    >>> import pmhmm
    >>> waiting = pmhmm.datasets.load("geyser")["waiting"]
    >>> round(pmhmm.fit(waiting, 2, "normal", random_seed=1).loglik, 2)
    -1092.79
    """
    search_options = SearchOptions(method, n_starts, max_iter, tol)
    root = root_seed(random_seed)
    by_map = prior is not None if estimate is None else is_map(estimate)
    if model is not None:
        refuse_beside_model(
            y=y,
            emission=emission,
            initial=initial,
            prior=prior,
            formula=formula,
            chain=chain,
            start=None if isinstance(start, ModelFit) else start,
            forbidden=forbidden,
            fixed=fixed,
        )
        from pmhmm.estimation.pymc_model.fitting import fit_pymc_model, read

        simpler = start if isinstance(start, ModelFit) else None
        return fit_pymc_model(
            read(model, n_states), by_map, search_options, root, None, simpler
        ).fit
    check_has_data(y)
    if prior is not None and not by_map:
        raise ValueError("A maximum-likelihood fit takes no prior. Leave out prior or estimate.")
    prior = check_prior(prior) if by_map else None
    if start is not None:
        if not isinstance(start, FrozenHMM):
            raise TypeError(f"start must be a FrozenHMM, not {type(start).__name__}.")
        n_states = start.n_states if n_states is None else n_states
    order = check_size(n_states)
    if start is not None and formula is None:
        formula = definition_of(start).formulas
    if chain is None:
        chain = "markov" if start is None else start.chain
    description = Description.from_arguments(chain, initial, forbidden, fixed, order, formula)
    problem = description.problem(y, _family_to_fit(emission, start), prior)
    check_size(order, len(problem.data))
    problem.check_estimable()
    structure = description.at(problem, order)
    check_map_prior(problem, structure)
    workers = Workers(n_jobs)
    search_options = search_options.beyond_default(problem, structure)
    if start is None:
        nested_fits = NestedFits(problem, description, search_options, root, workers)
        return nested_fits.with_chosen_initial([order]).fit(order)

    def from_start(problem: Problem, description: Description) -> Maximum:
        structure = description.at(problem, order)
        starts = [given_start(start, problem, structure)]
        return maximise_from(problem, structure, starts, search_options)

    found = from_start(problem, description)
    if may_free_initial(problem, description) and rejects_stationary(problem, description, [found]):
        problem, description = with_free_initial(problem, description)
        found = from_start(problem, description)
    return fit_of(problem, found, sort=False)


def _family_to_fit(emission: Emission | None, start: FrozenHMM | None) -> Emission:
    """A bare name defers to the start, which knows its categories and number of trials."""
    if start is not None and emission is None:
        return start.emission
    if start is not None and isinstance(emission, str) and emission == start.emission.name:
        tied = any(parameter.tied for parameter in start.emission.layout().values())
        return emission if tied else start.emission
    return "normal" if emission is None else emission
