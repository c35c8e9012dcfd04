"""A model at work on its data: the chain and the family around the one recursion."""

import numpy as np

from pmhmm.chains.part import ChainPart
from pmhmm.emissions.base.site import Site
from pmhmm.kernels import shares, tables
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import plain
from pmhmm.kernels.recursion import blank_table, recurse
from pmhmm.model.frozen import check_known_states
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure


class Engine:
    """Calls that read the point in `values`. Every estimator and sampler is a plan made of them.

    With `conditional`, a fixed value has no prior, as in a posterior of the free ones alone.
    """

    def __init__(self, problem: Problem, structure: Structure, conditional: bool = False) -> None:
        self.problem, self.structure = problem, structure
        n, fixed, split = structure.n_states, structure.fixed_point, structure.chain_size
        self.values, self.slopes = np.zeros(len(fixed)), np.zeros(len(fixed))
        table, weights = (blank_table(len(problem.data), n) for _ in "tw")
        whole = Site(problem.sample, n, self.values, self.slopes, fixed, table, weights)
        self.site = whole.cut(slice(split, None), hyper=problem.hyper, conditional=conditional)
        self.emission = problem.family.part(self.site)
        self.chain = ChainPart(
            structure.chain,
            n,
            structure.initial,
            values=self.values[:split],
            slopes=self.slopes[:split],
            fixed=fixed[:split],
            priors=problem.chain_priors(structure),
        )
        # The sum is the log-likelihood plus any log prior.
        self.forward = [*self.chain.forward(), *self.emission.forward(), *self._recursion()]

    def _recursion(self) -> list[Call]:
        data, chain, table = self.problem.data, self.chain, self.site.table
        calls = []
        if data.known_states is not None:
            check_known_states(data.known_states, self.structure.n_states)
            known = plain(data.known_states, np.int64)
            calls.append(bind(tables.rule_out, table=table, known_states=known))
        recursion = bind(
            recurse,
            table=table,
            transition=chain.transition,
            initial=chain.start,
            lengths=plain(data.lengths, np.int64),
            weights=self.site.weights,
            d_transition=chain.d_transition,
            d_initial=chain.d_start,
        )
        return [*calls, recursion]

    def backward(self) -> list[Call]:
        """After `forward`, write the `slopes`."""
        return self.chain.backward() + self.emission.backward()

    def update(self) -> list[Call]:
        """After `forward`, take an M-step. The sum is the number of collapsed states."""
        return self.chain.update() + self.emission.update()

    def tidy(self) -> list[Call]:
        """Make each row of probabilities sum to 1."""
        calls, structure = [], self.structure
        for name, value in structure.named(self.values).items():
            if structure.layout[name].kind == "simplex":
                rows, fixed = (a.reshape(-1, a.shape[-1]) for a in (value, structure.pattern[name]))
                calls.append(bind(shares.normalise, counts=rows, fixed=fixed, rows=rows))
        return calls
