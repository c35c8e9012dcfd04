"""A built-in model's variables in PyMC."""

import dataclasses

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compiled.kernels.logspace import CELL, SOURCE, TARGET, moves_of
from pmhmm._compiled.kernels.repulsion import LEAST_SQUARE
from pmhmm._compiled.kernels.trellis import columns_of
from pmhmm._compiled.tracing.tensors import as_tensors
from pmhmm.bayes.prior_mass import prior_mass
from pmhmm.chains.base import ChainArrays, HiddenChain, TensorOps
from pmhmm.chains.traced import cell_tensors
from pmhmm.distribution.hmm import HMM
from pmhmm.distribution.likelihood import Stays, exponentials, stationary_distribution
from pmhmm.distribution.ops import LagShifts
from pmhmm.model.lags import LagOps, remembered
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN
from pmhmm.model.repulsion import SEPARATION_TERM, Repulsion
from pmhmm.model.structure import Structure
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import STATE_DIMS, Operations
from pmhmm.parameters.variables import variable
from pmhmm.support.errors import InputError
from pmhmm.support.types import Numeric, Symbolic, Tensor

_IN_PYTENSOR = Operations(pt.exp, pt.log, pt.sigmoid)
_FOR_CHAINS = TensorOps(stationary_distribution, exponentials, Stays, pt.switch, pt.as_tensor)
_ON_TENSORS = LagOps(pt.concatenate, LagShifts())
Tensors = dict[str, Tensor]


def _of_intercept(name: str, law: Law, problem: Problem, structure: Structure, p: Tensors) -> Law:
    """The family's prior is that of the mean after average values."""
    for location, *_, centre in problem.pasts:
        if location.name == name and location.has_intercept:
            if "mu" not in vars(law):
                raise ValueError(f"With lags, build_model needs a normal prior on {name!r}.")
            rho = p[str(location.rho)]
            item = structure.layout[str(location.rho)]
            rho = pt.broadcast_to(rho, item.full_shape(structure.n_states))
            shift = structure.layout[name].by_step(location.at_average(rho, centre)[None])
            moved: Symbolic = {"mu": vars(law)["mu"] - shift[0]}
            return dataclasses.replace(law, **moved)
    return law


def _parameters(problem: Problem, structure: Structure) -> Tensors:
    p = {}
    for name, law in (problem.chain_priors(structure) | problem.effect_priors(structure)).items():
        p[name] = variable(name, law, structure.layout[name], structure.pattern[name])
    # A prior may depend on the parameters after it. Until those exist, any value will do.
    layout = structure.family_layout
    p |= {name: item.typical(structure.pattern[name]) for name, item in layout.items()}
    for name, item in reversed(layout.items()):
        law = problem.family.priors(problem.hyper or {}, p)[name]
        law = _of_intercept(name, law, problem, structure, p)
        p[name] = variable(name, law, item, structure.pattern[name])
    return p


def _add_separation(problem: Problem, structure: Structure, p: Tensors) -> None:
    repulsion = Repulsion(problem, structure)
    n = structure.n_states
    each = (pt.broadcast_to(p[name], item.full_shape(n)) for name, item in repulsion.layout.items())
    cells = pt.concatenate([value.reshape((n, -1)) for value in each], axis=1)
    given = {node: cells[:, i] for i, node in enumerate(repulsion.inputs)}
    traits = pt.stack([pt.zeros(n) + trait for trait in as_tensors(repulsion.traits, given)])
    half = len(repulsion.traits) // 2
    a, b = np.triu_indices(n, 1)
    at, weight = traits[:half], traits[half:]
    squares = ((at[:, a] - at[:, b]) ** 2 * (weight[:, a] + weight[:, b]) / 2).sum(axis=0)
    logs = -pt.log1p((repulsion.separation**2 / (squares + LEAST_SQUARE)) ** 2)
    pm.Potential(SEPARATION_TERM, logs.sum() - prior_mass(problem, structure).log_mass)


def _shifted(problem: Problem, structure: Structure, p: Tensors) -> tuple[Tensors, Tensors]:
    """The parameters at each step, with the hidden states as states, and the formulas' shifts."""
    n, layout = structure.n_states, structure.family_layout
    p = p | {name: pt.broadcast_to(p[name], item.full_shape(n)) for name, item in layout.items()}
    shifts = {
        regression.target: problem.shift(regression, p, n) for regression in structure.regressions
    }
    for reported in structure.regressions:
        value = reported.coefficients(p, n, _IN_PYTENSOR)
        pm.Deterministic(reported.coefficient_name, value, dims=reported.coefficient_dims)
    shifts = {name: pt.as_tensor(shift) for name, shift in shifts.items()}
    memory = problem.memory(structure.chain, n)
    moved = {name: p[name][remembered(n, memory)] for name in layout}
    of_family = {name: shift for name, shift in shifts.items() if name not in OF_CHAIN}
    for name, shift in problem.hidden_shifts(p, of_family, n, memory, _ON_TENSORS).items():
        moved[name] = layout[name].shifted(moved[name], layout[name].by_step(shift), _IN_PYTENSOR)
    return p | moved, shifts


def _with_memory(chain: HiddenChain, n: int, memory: int) -> HiddenChain:
    """On hidden states that also hold the last `memory` states."""
    copies = None
    if chain.copies is not None:
        copies = columns_of(chain.copies, memory)
        n = len(chain.copies)
    moves, size = moves_of(n, memory), n ** (memory + 1)
    cell, possible = np.zeros((size, size), int), np.zeros((size, size))
    cell[moves[:, SOURCE], moves[:, TARGET]] = moves[:, CELL]
    possible[moves[:, SOURCE], moves[:, TARGET]] = 1.0
    transition = chain.transition[..., cell // n, cell % n] * possible
    return HiddenChain(transition, chain.initial @ np.eye(n, size), copies)


def _hidden_chain(
    problem: Problem, structure: Structure, p: Tensors, shifts: Tensors
) -> HiddenChain:
    chain, n = structure.chain, structure.n_states
    matrices, extras = cell_tensors(chain, p, n)
    if "transition" not in p:
        pooled = chain.pymc_transition(ChainArrays(matrices, extras), n, _FOR_CHAINS)
        pm.Deterministic("transition", pooled, dims=STATE_DIMS)
    elif chain.is_free:
        matrices = p["transition"][None]
    start = p.get("initial", structure.initial)
    for regression in structure.regressions:
        if regression.target not in OF_CHAIN:
            continue
        if regression.target == "initial":
            start = regression.item.shifted(start, shifts[regression.target], _IN_PYTENSOR)
        elif regression.target == "class_shares":
            extras = regression.item.shifted(extras, shifts[regression.target], _IN_PYTENSOR)
        else:
            matrices = regression.shifted(matrices, shifts[regression.target], _IN_PYTENSOR)
        if regression.stationary:
            start = stationary_distribution(matrices[problem.data.firsts])
    memory = problem.memory(chain, n)
    if memory and memory == chain.most_memory:
        raise InputError(
            f"pmhmm.HMM has no lags of the deviations under the {chain.name} chain. Draw from this "
            "model with pmhmm.sample."
        )
    if isinstance(start, str) and start == "uniform":
        start = np.full(n, 1 / n)
    if memory and chain.is_matrix:
        start = _FOR_CHAINS.start(start, matrices)
    hidden = chain.pymc_chain(ChainArrays(matrices, extras), start, problem.data, n, _FOR_CHAINS)
    return _with_memory(hidden, n, memory) if memory else hidden


def add_variables(problem: Problem, structure: Structure, dims: tuple[str, ...]) -> None:
    """To the model in context. `dims` are those of the observed `y`."""
    p = _parameters(problem, structure)
    family = problem.family
    if problem.separates(structure):
        _add_separation(problem, structure, p)
    moved, shifts = (p, {}) if structure.is_plain else _shifted(problem, structure, p)
    transition, initial, copies = _hidden_chain(problem, structure, p, shifts)
    p = {
        name: moved[name]
        if copies is None
        else pt.take(moved[name], copies, axis=moved[name].ndim - 1 - len(item.shape))
        for name, item in family.layout().items()
    }
    emission = family.pymc_emission(p, problem.response)
    observed: Numeric = problem.response.values
    if isinstance(emission, dict):
        observed = dict(zip(emission, observed.T, strict=True))
    known = problem.data.possible_states(structure.n_states)
    lengths = problem.data.lengths
    if known is not None and not structure.is_plain:
        # A hidden state is allowed if the state that it stands for is.
        size = structure.n_states ** (problem.memory(structure.chain, structure.n_states) + 1)
        states = (np.arange(size) if copies is None else copies) % structure.n_states
        known = known[:, states]
    HMM(
        "y",
        transition,
        emission,
        initial,
        lengths,
        observed=observed,
        known_states=known,
        dims=dims,
    )
