"""The factor by which a prior keeps states apart (after Fúquene, Steel and Rossell 2019).

The traits of one state are traced once. The graph is then compiled for fits and samplers, and
evaluated in NumPy or PyTensor for the factor's constant and for a PyMC model.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pmhmm.chains.base import Calls
from pmhmm.chains.traced import symbols, wiring
from pmhmm.emissions.base.traits import Trait
from pmhmm.kernels import repulsion as kernels
from pmhmm.kernels.calls import Plan, bind
from pmhmm.kernels.inference import plain
from pmhmm.model.problem import Problem
from pmhmm.model.regression.terms import OF_CHAIN
from pmhmm.model.structure import Structure
from pmhmm.parameters.kinds import COVARIANCES, Parameter
from pmhmm.parameters.prior import check_prior
from pmhmm.support.types import Array
from pmhmm.tracing.graph import ZERO, Node, as_node

# The potential that holds the factor, over its mass, in a PyMC model.
SEPARATION_TERM = "pmhmm_separation"


def _cells(value: Any) -> list[Any]:
    return [value] if isinstance(value, Node) else list(value.flat)


def _shifted(item: Parameter, value: Any, shift: Any) -> Any:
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
            if not location.deviations:
                mu, rho = p[location.name], p[str(location.rho)]
                p[location.name] = moved = mu + rho.sum(axis=-1) * centre.reshape(rho.shape[:-1])
                self.lifts |= {a: b - a for a, b in zip(_cells(mu), _cells(moved), strict=True)}
        own = problem.family.traits(p, problem.level.sample)
        every = [*own, *self._of_slopes(p, own)]
        every = [trait for trait in every if as_node(trait.position).operation != "constant"]
        self.traits = tuple(as_node(cell) for cells in zip(*every, strict=True) for cell in cells)

    def _of_slopes(self, p: dict[str, Any], own: list[Trait]) -> Iterator[Trait]:
        """How far one standard deviation of each covariate moves each trait."""
        family, sample = self.problem.family, self.problem.level.sample
        for regression, name in self._slopes:
            target = regression.target
            for shift in np.moveaxis(p[name], -1, 0):
                up, down = (
                    family.traits(p | {target: _shifted(regression.item, p[target], s)}, sample)
                    for s in (shift, -shift)
                )
                for here, high, low in zip(own, up, down, strict=True):
                    moves = as_node(high.position) is not as_node(low.position)
                    change = (high.position - low.position) / 2 if moves else ZERO
                    yield Trait(change, here.information)

    def calls(self, values: Array, slopes: Array) -> Calls:
        """The log factor at the point `values`, and the addition of its slopes."""
        n, named = self.structure.n_states, self.structure.named(np.arange(len(values)))
        places = plain(np.hstack([named[name].reshape(n, -1) for name in self.layout]).T, np.int64)
        kinds = [
            "real" if item.kind in COVARIANCES else item.kind
            for name, item in self.layout.items()
            for _ in named[name][:1].flat
        ]
        wired = wiring(self.traits, tuple(kinds))
        n_slots = wired.program.n_slots if wired.program else 0
        known = np.concatenate([np.zeros(len(places)), wired.constants, np.zeros(n_slots)])
        known = known[:, None].repeat(n, axis=1)
        program = [wired.program.bind(known, known[-n_slots:])] if wired.program else []
        given: dict[str, Any] = wired._asdict() | {"places": places, "known": known}
        given |= {"program": Plan(program), "separation": self.separation}
        given |= {"pulls": np.zeros((n, n)), "d_cells": np.zeros((len(self.traits), n))}
        return Calls(
            [bind(kernels.repel, values=values, **given)],
            [bind(kernels.repel_back, slopes=slopes, **given)],
        )
