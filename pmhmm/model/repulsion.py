"""The factor by which a prior keeps states apart (after Fúquene, Steel and Rossell 2019).

The traits of one state are traced once. The graph is then compiled for fits and samplers, and
evaluated in NumPy or PyTensor for the factor's constant and for a PyMC model.
"""

from collections.abc import Iterator

import numpy as np

from pmhmm._compiled.tracing.graph import ZERO, Expression, Node, as_node
from pmhmm.chains.traced import symbols
from pmhmm.emissions.family import Trait
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import Parameter
from pmhmm.parameters.prior import check_prior
from pmhmm.support.types import Numeric, Symbolic

# The potential that holds the factor, over its mass, in a PyMC model.
SEPARATION_TERM = "pmhmm_separation"


def _cells(value: Numeric) -> list[Expression]:
    return [value] if isinstance(value, Node) else list(value.flat)


def _shifted(item: Parameter, value: Numeric, shift: Numeric) -> Numeric:
    if item.kind == "simplex":
        weights = value * np.exp(shift)
        return weights / weights.sum(axis=-1, keepdims=True)
    each = np.frompyfunc(item.shifted, 2, 1)
    return each(np.asarray(value, dtype=object), np.asarray(shift, dtype=object))


class Repulsion:
    """`inputs` are the cells of one state's `layout`. `traits` are positions, then information.

    With lags, a state is described where the past is average. `lifts` has what that adds to each
    intercept.
    """

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure
        self.separation = float(check_prior(problem.prior).separation)
        self._slopes = [
            (regression, slopes.name)
            for regression in structure.regressions
            for slopes in regression.slopes()
            if slopes.per_state and regression.target not in OF_CHAIN
        ]
        self.layout = structure.family_layout | {n: structure.layout[n] for _, n in self._slopes}
        p = {name: value[0] for name, value in symbols(self.layout, 1).items()}
        self.inputs = [cell for value in p.values() for cell in _cells(value)]
        self.lifts: dict[Node, Node] = {}
        for location, *_, centre in problem.pasts:
            if location.has_intercept:
                mu, rho = p[location.name], p[str(location.rho)]
                p[location.name] = moved = mu + location.at_average(rho, centre)
                self.lifts |= {a: b - a for a, b in zip(_cells(mu), _cells(moved), strict=True)}
        traits = problem.family.traits(p, problem.residualised.response)
        every = [*traits, *self._of_slopes(p, traits)]
        every = [trait for trait in every if as_node(trait.position).operation != "constant"]
        self.traits = tuple(as_node(cell) for cells in zip(*every, strict=True) for cell in cells)

    def _of_slopes(self, p: Symbolic, traits: list[Trait]) -> Iterator[Trait]:
        """How far one standard deviation of each covariate moves each trait."""
        family = self.problem.family
        response = self.problem.residualised.response
        for regression, name in self._slopes:
            target = regression.target
            for shift in np.moveaxis(p[name], -1, 0):
                up, down = (
                    family.traits(p | {target: _shifted(regression.item, p[target], s)}, response)
                    for s in (shift, -shift)
                )
                for here, high, low in zip(traits, up, down, strict=True):
                    moves = as_node(high.position) is not as_node(low.position)
                    change = (high.position - low.position) / 2 if moves else ZERO
                    yield Trait(change, here.information)
