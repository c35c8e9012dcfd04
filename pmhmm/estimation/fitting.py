"""`pmhmm.fit`, and the ladder of orders behind it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from pmhmm.estimation.finishing import fit_of
from pmhmm.estimation.given_start import given_start
from pmhmm.estimation.result import Fit
from pmhmm.estimation.search import Effort, Found, climb_from, search
from pmhmm.estimation.starts import loosened
from pmhmm.model.description import Description
from pmhmm.model.frozen import FrozenHMM, formulas_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.prior import Prior
from pmhmm.support.limits import check_size
from pmhmm.support.parallel import Workers, generator, root_seed
from pmhmm.support.types import Seed


def check_map_prior(problem: Problem, structure: Structure) -> None:
    if problem.prior is None or problem.hyper is None:
        return
    layout = structure.family_layout
    params = {name: item.typical(structure.pattern[name]) for name, item in layout.items()}
    laws = problem.chain_priors(structure) | problem.family.priors(problem.hyper, params)
    if min(problem.prior.stay, problem.prior.move) < 1 or not all(
        law.has_mode() for law in laws.values()
    ):
        raise ValueError(
            "This prior's density is infinite at a boundary, so there is no MAP estimate. Make "
            "stay, move and the shapes of gamma, beta and Dirichlet priors at least 1."
        )


class Ladder:
    """Fits of every order to one problem. Each starts also from splits of the one below.

    `extra` adds a start to some orders.
    """

    def __init__(
        self,
        problem: Problem,
        description: Description,
        effort: Effort,
        root: int,
        workers: Workers,
        extra: Mapping[int, Estimate] | None = None,
    ) -> None:
        self.problem, self.description, self.effort = problem, description, effort
        self.root, self.workers, self.extra = root, workers, extra or {}
        self._found: dict[int, Found | None] = {0: None}
        self._fits: dict[int, Fit] = {}
        self._errors: dict[int, Exception] = {}

    def _search(self, order: int) -> Found:
        structure = self.description.at(self.problem, order)
        rng, smaller = generator(self.root, "starts", order), self._found[order - 1]
        extra = [self.extra[order]] if order in self.extra else []
        if (structure.regressions or structure.process) and not extra and order > 1:
            extra = self._from_simpler(order)
        return search(self.problem, structure, smaller, self.effort, rng, self.workers, extra)

    @cached_property
    def _simpler(self) -> "Ladder":
        """Without the formulas or, if there are none, with the Markov chain."""
        description = self.description if self.problem.regressions else self.description.as_markov()
        problem = replace(self.problem, regressions=())
        return Ladder(problem, description, self.effort, self.root, self.workers)

    def _from_simpler(self, order: int) -> list[Estimate]:
        """A start that keeps a richer model from ever having the lower maximum."""
        try:
            found = self._simpler.found(order)
        except (ValueError, ArithmeticError):
            return []
        return [] if found.degenerate else [loosened(found.estimate, 1e-4)]

    def found(self, n_states: int) -> Found:
        for order in range(len(self._found), n_states + 1):
            try:
                self._found[order] = self._search(order)
            except (ValueError, ArithmeticError, LookupError) as error:
                self._found[order], self._errors[order] = None, error
        if (found := self._found[n_states]) is None:
            raise self._errors[n_states]
        return found

    def fit(self, n_states: int) -> Fit:
        if n_states not in self._fits:
            self._fits[n_states] = fit_of(self.problem, self.found(n_states), sort=True)
        return self._fits[n_states]

    def spike(self, n_states: int) -> Estimate | None:
        """The highest collapsed estimate that the search of an order met."""
        found = self._found.get(n_states)
        return found.spike if found else None


def fit(
    y: Any,
    n_states: int | None = None,
    emission: Any = None,
    initial: Any = "stationary",
    prior: Prior | None = None,
    random_seed: Seed = None,
    *,
    formula: Any = None,
    chain: Any = None,
    start: FrozenHMM | None = None,
    method: str = "em",
    forbidden: Any = None,
    fixed: Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    n_jobs: int | None = None,
) -> Fit:
    """Fit a hidden Markov model by maximum likelihood, or with a prior by MAP.

    Parameters
    ----------
    y : data
        Anything that `Observations` takes, or an `Observations`. NaN is a gap.
    n_states : int
        May be left out with a `start`.
    emission : str, family, or dict from column to either
        "normal" by default, or the family of the `start`.
    initial : "stationary", "uniform", "free" or array of shape (K,)
        The distribution of each sequence's first state. Only "free" adds parameters.
    prior : Prior, optional
        Gives the posterior mode, on the scale in which the prior is stated.
    formula : str or list of str, optional
        Lets a parameter, `transition` or `initial` depend on the covariates of an `Observations`,
        as in "mu ~ x + shared(z) + (1 | sequence)".
    chain : str or an object from `pmhmm.chains`, optional
        How the states follow one another: "markov" (the default), "independent", "sticky",
        "semi_markov" or "continuous".
    start : FrozenHMM, optional
        Climb from here alone, and keep its order of states. Its formulas and chain are the default.
    method : "em" or "direct"
        Accelerated EM, or L-BFGS on the exact gradient. Formulas, lags, and the semi-Markov and
        continuous chains always use L-BFGS.
    forbidden : boolean array of shape (K, K), or list of pairs (from, to), optional
        Transitions that cannot happen.
    fixed : dict, optional
        Values for the chain's or the family's parameters, with NaN where they are free.
    n_starts : int, optional
        By default from 10 to 200, with more for short series and many states.
    max_iter, tol : int, float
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
    if start is not None:
        if not isinstance(start, FrozenHMM):
            raise TypeError(f"start must be a FrozenHMM, not {type(start).__name__}.")
        n_states = start.n_states if n_states is None else n_states
    order = check_size(n_states)
    if start is not None and formula is None:
        formula = formulas_of(start)
    if chain is None:
        chain = "markov" if start is None else start.chain
    description = Description.pose(chain, initial, forbidden, fixed, order, formula)
    problem = description.problem(y, _family_to_fit(emission, start), prior)
    check_size(order, len(problem.data))
    problem.check_estimable()
    structure = description.at(problem, order)
    check_map_prior(problem, structure)
    effort, workers = Effort(method, n_starts, max_iter, tol), Workers(n_jobs)
    root = root_seed(random_seed)

    if start is not None:
        found = climb_from(
            problem,
            structure,
            [given_start(start, problem, structure)],
            effort,
        )
    elif problem.data.known_states is not None:
        found = search(problem, structure, None, effort, generator(root, "starts", order), workers)
    else:
        return Ladder(problem, description, effort, root, workers).fit(order)
    return fit_of(problem, found, sort=False)


def _family_to_fit(emission: Any, start: FrozenHMM | None) -> Any:
    """A bare name defers to the start, which knows its categories and number of trials."""
    if start is not None and emission is None:
        return start.emission
    if start is not None and isinstance(emission, str) and emission == start.emission.name:
        tied = any(parameter.tied for parameter in start.emission.layout().values())
        return emission if tied else start.emission
    return "normal" if emission is None else emission
