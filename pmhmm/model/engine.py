"""A model at work on its data: the chain and the family around the one recursion."""

import numpy as np

from pmhmm.chains.part import ChainPart
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import shares, tables
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import plain
from pmhmm.kernels.moves import moves_of
from pmhmm.kernels.recursion import blank_table, recurse
from pmhmm.kernels.sparse import sparse_pass
from pmhmm.model.problem import Problem, check_known_states
from pmhmm.model.regression.calls import Stages
from pmhmm.model.structure import Structure
from pmhmm.support.types import Params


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
        table, weights = (blank_table(len(problem.data), structure.n_hidden) for _ in "tw")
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
        moves = {"transition": chain.transition, "d_transition": chain.d_transition}
        moves |= {"initial": chain.start, "d_initial": chain.d_start}
        self.emission: Part
        if structure.varies:
            self.emission = stages = Stages(problem, structure, self.values, self.slopes)
            moves = stages.chain(chain, moves)
            stages.emission(table, weights)
            stages.priors(conditional, integrated)
        else:
            self.emission = problem.family.part(self.site)
        # The sum is the log-likelihood plus any log prior.
        self.forward = [*chain.forward(), *self.emission.forward(), *self._recursion(moves)]

    def _recursion(self, moves: Params) -> list[Call]:
        data, structure, table = self.problem.data, self.structure, self.site.table
        calls, n = [], structure.n_states
        if data.known_states is not None:
            check_known_states(data.known_states, n)
            known = plain(data.known_states, np.int64)
            calls.append(bind(tables.rule_out, table=table, known_states=known, n_states=n))
        given = moves | {"table": table, "weights": self.site.weights}
        given |= {"lengths": plain(data.lengths, np.int64)}
        if not (structure.memory or structure.intercepts or len(moves["transition"]) > 1):
            return [*calls, bind(recurse, **given)]
        given |= {"moves": moves_of(n, structure.memory), "densities": blank_table(*table.shape)}
        return [*calls, bind(sparse_pass, **given, importance=self.importance, each=self.each)]

    def backward(self) -> list[Call]:
        """After `forward`, write the `slopes`."""
        return self.emission.backward() + self.chain.backward()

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
