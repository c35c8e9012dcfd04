"""A model at work on its data: the chain and the family around the one recursion."""

import numpy as np

from pmhmm.chains.base import Calls
from pmhmm.chains.part import ChainPart
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import shares, tables
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import plain
from pmhmm.kernels.recursion import blank_table
from pmhmm.model.problem import Problem, check_known_states
from pmhmm.model.regression.calls import Stages
from pmhmm.model.repulsion import Repulsion
from pmhmm.model.structure import Structure


class Engine:
    """Calls that read the point in `values`. Every estimator and sampler is a plan made of them.

    With `conditional`, a fixed value has no prior, as in a posterior of the free ones alone. With
    `integrated`, the caller sees to the prior of the random intercepts' offsets. It can then read
    `each` sequence's log-likelihood, and set its `importance` in the sum.
    """

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        conditional: bool = False,
        integrated: bool = False,
    ) -> None:
        self.problem, self.structure = problem, structure
        n, fixed, split = structure.n_states, structure.fixed_point, structure.chain_size
        self.values, self.slopes = np.zeros(len(fixed)), np.zeros(len(fixed))
        memory = problem.memory(structure.chain, n)
        self.n_hidden = n ** (memory + 1)
        table, weights = (blank_table(len(problem.data), self.n_hidden) for _ in "tw")
        whole = Site(problem.sample, n, self.values, self.slopes, fixed, table, weights)
        self.site = whole.cut(structure.family_cells, hyper=problem.hyper, conditional=conditional)
        self.importance, self.each = np.ones((2, len(problem.data.lengths)))
        settled_later = any(each.stationary for each in structure.regressions)
        self.chain = chain = ChainPart(
            structure.chain,
            n,
            "uniform" if settled_later else structure.initial,
            values=self.values[:split],
            slopes=self.slopes[:split],
            fixed=fixed[:split],
            priors=problem.chain_priors(structure),
        )
        wires = chain.wires
        self.emission: Part
        if structure.varies:
            self.emission = stages = Stages(problem, structure, self.values, self.slopes)
            wires = stages.chain(wires)
            stages.emission(table, weights)
            stages.priors(conditional, integrated)
        else:
            self.emission = problem.family.part(self.site)
        wires = wires | {"table": table, "weights": weights, "each": self.each}
        wires |= {"importance": self.importance, "by_sequence": bool(structure.intercepts)}
        wires |= {"lengths": plain(problem.data.lengths, np.int64)}
        self._recursion = structure.chain.recursion(wires, problem.data, memory)
        densities = self.emission.forward() + self._known_states()
        self._apart = Calls([], [])
        if problem.separates(structure):
            self._apart = Repulsion(problem, structure).calls(self.values, self.slopes)
        # The sum is the log-likelihood plus any log prior, but for the constant of a separation.
        self.forward = chain.forward() + densities + self._recursion.forward + self._apart.forward

    def _known_states(self) -> list[Call]:
        known, n = self.problem.data.known_states, self.structure.n_states
        if known is None:
            return []
        check_known_states(known, n)
        known = plain(known, np.int64)
        return [bind(tables.rule_out, table=self.site.table, known_states=known, n_states=n)]

    def backward(self) -> list[Call]:
        """After `forward`, write the `slopes`."""
        own = self._recursion.backward + self.emission.backward() + self.chain.backward()
        return own + self._apart.backward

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
