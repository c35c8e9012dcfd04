"""The explanation that won, carried to every order of a study."""

from functools import partial

import numpy as np

from pmhmm.chains import Markov, Phases
from pmhmm.estimation.result import solution_of
from pmhmm.estimation.search import Effort
from pmhmm.estimation.starts import loosened
from pmhmm.order.explanations.offsets import only_in
from pmhmm.order.methods.rivals.result import Rivals
from pmhmm.order.study import Study


def under_explanation(study: Study, rivals: Rivals) -> Study:
    """It is read from the winning fit, which is all that a saved result has."""
    problem, structure, estimate = solution_of(rivals.fit)
    if not np.array_equal(problem.data.values, study.problem.data.values, equal_nan=True):
        raise ValueError("These rivals explain other data. Pass explanation='rivals' instead.")
    given, formulas = study.description, list(rivals.fit.formula)
    chain = structure.chain if type(given.chain) is Markov else given.chain
    if isinstance(chain, Phases):
        chain = Phases(tuple(state for state in chain.again if state < study.states[-1]))
    # One state has no formula for its chain, and the other orders keep the user's.
    targets = {each.target for each in problem.regressions}
    formulas += [each.text for each in given.formulas if each.target not in targets]
    free = isinstance(structure.initial, str) and structure.initial == "free"
    fixed = given.fixed
    users = fixed(rivals.n_states) if callable(fixed) else fixed
    for sd in (each.sd for each in structure.intercepts if each.sd in structure.fixed):
        if sd not in (users or {}):
            state = int(np.isnan(structure.fixed[sd]).argmax())
            fixed = partial(only_in, state, sd, given.fixed_at)
    explained = Study(
        problem.data,
        study.states,
        problem.family,
        initial="free" if free else given.initial,
        prior=study.prior,
        estimate="ml" if study.problem.prior is None else "map",
        random_seed=study.root,
        n_jobs=study.workers.n_jobs,
        chain=chain,
        forbidden=given.forbidden,
        fixed=fixed,
        formula=formulas or None,
    )
    explained.finds_own_prior = study.finds_own_prior
    # A full search of a rich model is dear, and can still miss the maximum that the rivals reached.
    explained.ladder = explained.new_ladder(
        explained.problem, explained.description, Effort(light=True)
    )
    explained.ladder.extra = {rivals.n_states: loosened(estimate, 1e-4)}
    return explained
