"""What the rest of pmhmm asks of a chain."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from pmhmm._compiled.kernels import chains as kernels
from pmhmm._compiled.kernels.trellis import Trellis, contiguous
from pmhmm.data.observations import Observations
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import SHARES, STATE_DIMS, Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError
from pmhmm.support.options import options_of, register
from pmhmm.support.types import Array, Numeric, Params, Tensor

# Checks and summaries of transition matrices.

Partition = tuple[tuple[int, ...], ...]
REDUCIBLE = (
    "The chain is reducible: some state cannot be reached from another, so it has no stationary "
    "start that covers every state. Set initial= (--initial), for instance to 'uniform' or a "
    "vector."
)


def stationary_of(transition: Array) -> Array:
    """The stationary distribution, or NaN where there is more than one."""
    return kernels.stationary(contiguous(transition))


def sojourn_times(transition: Array) -> Array:
    """The mean length of a visit. Summing the moves avoids the rounding in 1 - P(stay)."""
    with np.errstate(divide="ignore"):
        return 1 / np.where(np.eye(len(transition), dtype=bool), 0, transition).sum(axis=1)


def is_irreducible(transition: Array) -> bool:
    possible = transition != 0
    return bool(possible.all()) or connected_components(possible, connection="strong")[0] == 1


def check_probabilities(values: ArrayLike, name: str, tolerance: float = 1e-6) -> Array:
    """Rows of probabilities, rescaled to remove rounding in their sums."""
    rows = np.array(values, dtype=float)
    if rows.ndim == 0 or not np.all(rows >= 0):
        raise InputError(f"{name} must hold probabilities: no negative entries and no NaN.")
    sums = rows.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(sums - 1) > tolerance)
    if wrong.size:
        part = name if rows.ndim == 1 else f"Row {wrong[0]} of {name}"
        raise InputError(
            f"{part} sums to {sums.flat[wrong[0]]:.8g}, but must sum to 1. "
            "Divide it by its sum, and check that the matrix is not transposed."
        )
    return np.where(np.abs(sums - 1) > 1e-14, rows / sums, rows)


def without_diagonal(rates: ArrayLike) -> Array:
    """Rates, from those or from a generator. A cell may be NaN, where it is unknown."""
    given = np.array(rates, dtype=float)
    moves = np.where(np.eye(len(given), dtype=bool), 0.0, given)
    diagonal, leaving = np.diag(given), moves.sum(axis=1)
    if np.any(
        (diagonal != 0) & ~np.isnan(diagonal) & ~np.isclose(-diagonal, leaving, rtol=1e-6, atol=0)
    ):
        raise InputError(
            "The diagonal of the rates must be 0, or minus the sum of the rest of its row. Row i "
            "holds the rates of the moves from state i, which are not probabilities."
        )
    return moves


def check_initial(initial: Any, n_states: int, words: tuple[str, ...]) -> str | Array:
    if isinstance(initial, str):
        if initial not in words:
            raise InputError(f"initial must be one of {words} or a vector, not {initial!r}.")
        return initial
    if np.shape(initial) != (n_states,):
        raise InputError(f"initial has shape {np.shape(initial)}. Give {n_states} probabilities.")
    return check_probabilities(initial, "initial")


def start_of(transition: Array, initial: str | Array) -> Array:
    """The distribution at the first step: "stationary", "uniform" or given."""
    if not isinstance(initial, str):
        return initial
    uniform = np.full(len(transition), 1 / len(transition))
    return stationary_of(transition) if initial == "stationary" else uniform


def check_partition(partition: Iterable[Iterable[int]], n_states: int) -> Partition:
    try:
        groups = sorted(tuple(sorted(group)) for group in partition)
        valid = all(groups) and sorted(sum(groups, ())) == list(range(n_states))
    except TypeError:
        valid = False
    if not valid:
        raise InputError(
            f"A partition is a list of lists that holds each of the states 0 to {n_states - 1} "
            f"once, such as [[0, 1], [2]]; got {partition!r}."
        )
    return tuple(tuple(int(state) for state in group) for group in groups)


def group_of_state(partition: Partition) -> Array:
    groups = np.empty(sum(map(len, partition)), dtype=np.int64)
    for number, members in enumerate(partition):
        groups[list(members)] = number
    return groups


def lump(transition: Array, groups: Array) -> tuple[Array, Array]:
    """The stationary chain's moves between groups, and each state's share of its group."""
    member = np.eye(groups.max() + 1)[groups]
    weight = stationary_of(transition) + 1e-300
    share = weight / (weight @ member)[groups]
    return member.T @ (share[:, None] * transition) @ member, share


def spread_out(between: Array, share: Array, groups: Array) -> Array:
    """The transition matrix on all states that `lump`'s two results describe."""
    return between[groups][:, groups] * share


# What the rest of pmhmm asks of a chain, and how one is named and recorded.

CHAINS: dict[str, type["Chain"]] = {}


class ChainArrays(NamedTuple):
    """What a chain's recursion reads: `matrices` of shape (n, K, K), and any other numbers."""

    matrices: Array | Tensor
    extras: Array | Tensor = np.zeros(0)


class ChainInputs(NamedTuple):
    """A chain's cells on some data. Formulas may have made a matrix for each step, or a start for
    each sequence. If the starts are `solved`, each class of sequences has its stationary one.
    """

    matrices: Array
    extras: Array
    starts: Array
    solved: bool


class Fitted(NamedTuple):
    """A fit, as a chain needs it for `further_starts`. `trellis` computes that of the data."""

    transition: Array
    data: Observations
    trellis: Callable[[], Trellis]


class TensorOps(NamedTuple):
    """The PyTensor functions that a chain may need in a PyMC model."""

    stationary: Callable[[Tensor], Tensor]
    exponentials: Callable[[Tensor, Array], Tensor]
    semi_markov: Callable[[Tensor, Tensor], Tensor]
    switch: Callable[[Tensor, Tensor, Tensor], Tensor]
    as_tensor: Callable[[Tensor], Tensor]

    def start(self, start: Tensor, matrices: Tensor) -> Tensor:
        """A start as a tensor. The stationary one has a row for each matrix."""
        if isinstance(start, str) and start == "stationary":
            return self.stationary(matrices)
        return self.as_tensor(start)


class HiddenChain(NamedTuple):
    """On the user's states or, if there are `copies`, on hidden states that stand for those."""

    transition: Tensor
    initial: Tensor
    copies: Array | None = None


def single_or_all(matrices: Tensor) -> Tensor:
    return matrices[0] if matrices.type.shape[0] == 1 else matrices


def transition_columns(matrix: Array, word: str = "to", size: float = 1.0) -> dict[str, Array]:
    """For a printout, without the digits that are negligible beside `size`."""
    shown = (matrix / size).round(8) * size
    return {f"{word} {k}": column for k, column in enumerate(shown.T)}


@dataclasses.dataclass(frozen=True)
class Chain(ABC):
    """How the states follow one another.

    A subclass sets `name` and `parameters`, and writes `transition` and `priors`. pmhmm traces
    `transition`, so it must be made of arithmetic and NumPy's functions.

    A chain that one matrix does not describe clears `is_matrix`, also writes `cells` and
    `trellis`, and has a recursion in `pmhmm.engine`. Its `transition` is then only a summary, for
    results and starts.
    """

    name: ClassVar[str]
    parameters: ClassVar[Layout]
    is_matrix: ClassVar[bool] = True
    # The parameter with a cell for each move, which `forbidden` sets to 0.
    moves: ClassVar[str] = "transition"
    # Whether the cells are the probabilities of events that EM can count.
    has_m_step: ClassVar[bool] = True
    # On how many earlier states a density may depend, and whether stays are counted in steps.
    most_memory: ClassVar[float] = np.inf
    in_steps: ClassVar[bool] = True
    # Whether a state depends on the last one, and whether it may have several hidden phases.
    has_memory: ClassVar[bool] = True
    has_phases: ClassVar[bool] = False
    # Whether a whole stay follows the matrix of its first step, even at the start of a sequence.
    by_stays: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            register(cls, CHAINS)

    @property
    def is_free(self) -> bool:
        """Whether its parameters are just the transition matrix, with no restriction."""
        return False

    @property
    def takes_formula(self) -> bool:
        """Whether a formula may move each of its `moves` on its own."""
        return self.is_free

    @property
    def n_classes(self) -> int:
        """Of sequences, each with a matrix of its own, or 0 if it has no such classes."""
        return 0

    def layout(self, n_states: int) -> Layout:
        """The parameters, with the shapes that their dims imply."""
        sizes = dict.fromkeys(STATE_DIMS, n_states)
        sizes |= {dim: len(labels) for dim, labels in self.coords(n_states).items()}
        return {
            name: dataclasses.replace(item, shape=tuple(sizes[dim] for dim in item.dims))
            for name, item in self.parameters.items()
        }

    def coords(self, n_states: int) -> dict[str, Array]:
        """The labels of any dims but the states."""
        return {}

    def state_of(self, n_states: int) -> Array:
        """The user's state for each row of the chain's matrices."""
        return np.arange(n_states)

    def count_states(self, n_hidden: int) -> int:
        """The user's states, if the matrices have that many rows."""
        return n_hidden

    def check_order(self, n_states: int) -> None:
        """Raise if the chain's settings name a state beyond the largest order."""
        return

    def up_to(self, n_states: int) -> Self:
        """Without any settings for states beyond so many."""
        return self

    def copies(self, n_states: int) -> Array:
        """The user's state for each state of the one matrix that describes the whole chain."""
        return self.state_of(n_states)

    def spread(self, start: Numeric) -> Numeric:
        """A start on the user's states, shared evenly among the rows that stand for each."""
        states = self.state_of(np.shape(start)[-1])
        return (
            start
            if len(states) == np.shape(start)[-1]
            else start[..., states] / np.bincount(states)[states]
        )

    @abstractmethod
    def transition(self, p: Params, n_states: int) -> Array:
        """The matrix whose row i is the distribution of the state after state i."""

    @abstractmethod
    def priors(self, prior: Prior, n_states: int) -> dict[str, Law]:
        """A prior for each parameter. That of `SHARES` and `ROWS` is a Dirichlet."""

    def matrix(self, p: Params, n_states: int) -> Array:
        """`transition`, for parameters that are numbers."""
        numbers = {name: np.asarray(value)[()] for name, value in p.items()}
        return np.array(self.transition(numbers, n_states), dtype=float)

    def stationary(self, p: Params, n_states: int) -> Array | None:
        """The long-run shares, if they have a closed form. Otherwise they are solved for."""
        return None

    def guess(self, transition: Array) -> Params | None:
        """Parameters whose matrix is near this one, if that is easy. Otherwise they are fitted."""
        return None

    def further_starts(
        self, fitted: Fitted, count: int, rng: np.random.Generator
    ) -> list[tuple[Array | None, Params]]:
        """Other values for parameters that have many maxima, each for some order of the states."""
        return []

    def tables(self, p: Params, n_states: int) -> list[pd.DataFrame]:
        """Its parameters that have no row for each state, for a printout."""
        return []

    def bound(self, data: Observations) -> "Chain":
        """The chain with what it learns from the data that it is to be fitted to, if they suit."""
        return self

    def doubts(self, data: Observations) -> list[str]:
        return []

    def check_steps(self, trellis: Trellis, data: Observations) -> None:
        """Raise if the steps cannot be what the chain takes them for."""
        return

    def check_replicable(self) -> None:
        """Raise if new values on the rows of some data would not follow the model."""
        return

    def held(self, fixed: Params, n_states: int) -> Params:
        """Values for the cells that mean nothing beside the user's `fixed` ones, and else NaN."""
        return {}

    @property
    def unit(self) -> float:
        """The time that `transition` spans."""
        return 1.0

    def intervals(self, data: Observations) -> Array:
        """How many of its `unit` lead into each step."""
        return np.ones(len(data))

    def long_run(self, p: Params, transition: Array) -> Array:
        return stationary_of(transition)

    def sojourn_times(self, p: Params, transition: Array) -> Array:
        return sojourn_times(transition)

    def cells(self, p: Params, n_states: int) -> ChainArrays:
        """Traced, as `transition` is by default."""
        return ChainArrays(np.asarray(self.transition(p, n_states))[None])

    def trellis(
        self, table: Array, chain_inputs: ChainInputs, data: Observations, memory: int
    ) -> Trellis:
        return Trellis(table, chain_inputs.matrices, chain_inputs.starts, data.lengths, memory)

    def pymc_transition(self, cells: ChainArrays, n_states: int, ops: TensorOps) -> Tensor:
        """`transition`, from cells that are tensors."""
        return cells.matrices[0]

    def pymc_chain(
        self, cells: ChainArrays, start: Tensor, data: Observations, n_states: int, ops: TensorOps
    ) -> HiddenChain:
        """As `pmhmm.HMM` takes it. Under a formula there is a matrix for each step."""
        return HiddenChain(single_or_all(cells.matrices), start)


class Process(NamedTuple):
    """A chain that is more than its matrix, and whether it starts in its long-run state."""

    chain: Chain
    stationary: bool


def chain_names() -> list[str]:
    """The chains that a name alone can ask for."""
    return sorted(
        name
        for name, kind in CHAINS.items()
        if all(field.default is not dataclasses.MISSING for field in dataclasses.fields(kind))
    )


def as_chain(chain: str | Chain) -> Chain:
    if isinstance(chain, Chain):
        return chain
    if not isinstance(chain, str):
        raise TypeError(
            f"chain must be one of {chain_names()}, or an object such as pmhmm.chains.Sticky(); "
            f"got {chain!r}."
        )
    if chain not in chain_names():
        raise InputError(
            f"There is no chain {chain!r}. Choose from {chain_names()}, or for classes of "
            "sequences pass pmhmm.chains.Classes(n)."
        )
    return CHAINS[chain]()


def to_record(chain: Chain) -> dict[str, Any]:
    if CHAINS.get(chain.name) is not type(chain):
        raise InputError(f"Give {type(chain).__name__} a `name` of its own, to record it by.")
    return {"name": chain.name, "options": options_of(chain)}


def from_record(record: dict[str, Any]) -> Chain:
    if record["name"] not in CHAINS:
        raise InputError(
            f"This result uses a chain named {record['name']!r}. Define or import its class first."
        )
    return CHAINS[record["name"]](**record["options"])


def with_start(chain: Chain, n_states: int, initial: str | Array) -> Layout:
    """The chain's parameters, and the start if that is free."""
    start = {"initial": dataclasses.replace(SHARES, shape=(n_states,))}
    return chain.layout(n_states) | (
        start if isinstance(initial, str) and initial == "free" else {}
    )
