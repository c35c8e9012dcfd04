"""What the rest of pmhmm asks of a chain, and how one is named and recorded."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmhmm.chains import matrices
from pmhmm.data.observations import Observations
from pmhmm.kernels.blocks import by_sequences, dense_pass
from pmhmm.kernels.calls import Call
from pmhmm.kernels.inference import Trellis
from pmhmm.kernels.moves import moves_of
from pmhmm.kernels.recursion import blank_table
from pmhmm.kernels.sparse import sparse_pass
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError
from pmhmm.support.options import options_of, register
from pmhmm.support.types import Array, Params

CHAINS: dict[str, type["Chain"]] = {}


class Cells(NamedTuple):
    """What a chain's recursion reads: `matrices` of shape (n, K, K), and any other numbers."""

    matrices: Array
    extras: Array = np.zeros(0)


class Course(NamedTuple):
    """A chain's cells on some data. Formulas may have made a matrix for each step, or a start for
    each sequence. If the starts are `solved`, there is the stationary one of each matrix.
    """

    matrices: Array
    extras: Array
    starts: Array
    solved: bool


class Calls(NamedTuple):
    forward: list[Call]
    backward: list[Call]


@dataclasses.dataclass(frozen=True)
class Chain(ABC):
    """How the states follow one another.

    A subclass sets `name` and `parameters`, and writes `transition` and `priors`. pmhmm traces
    `transition`, so it must be made of arithmetic and NumPy's functions.

    A chain that one matrix does not describe clears `is_matrix`, and also writes `cells`,
    `recursion` and `trellis`. Its `transition` is then only a summary, for results and starts.
    """

    name: ClassVar[str]
    parameters: ClassVar[Layout]
    is_matrix: ClassVar[bool] = True
    # The parameter with a cell for each move, which `forbidden` sets to 0.
    moves: ClassVar[str] = "transition"
    # Whether the cells are the probabilities of events that EM can count.
    has_m_step: ClassVar[bool] = True
    # Whether a density may depend on earlier states, and whether stays are counted in steps.
    remembers: ClassVar[bool] = True
    in_steps: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            register(cls, CHAINS)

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

    def copies(self, n_states: int) -> Array:
        """The user's state for each state of the one matrix that describes the whole chain."""
        return self.state_of(n_states)

    def spread(self, start: Any) -> Any:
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

    def bound(self, data: Observations) -> "Chain":
        """The chain with what it learns from the data that it is to be fitted to, if they suit."""
        return self

    def doubts(self, data: Observations) -> list[str]:
        return []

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
        return matrices.stationary(transition)

    def sojourn_times(self, p: Params, transition: Array) -> Array:
        return matrices.sojourn_times(transition)

    def cells(self, p: Params, n_states: int) -> Cells:
        """Traced, as `transition` is by default."""
        return Cells(np.asarray(self.transition(p, n_states))[None])

    def recursion(self, wires: dict[str, Any], data: Observations, memory: int) -> Calls:
        """From the `table`, the cells and the start to the log-likelihood and its slopes.

        `wires` has those arrays, as `ChainPart.wires` and `sparse_pass` name them.
        """
        if len(wires["transition"]) in (1, len(data)) and not (memory or wires["by_sequence"]):
            return Calls([dense_pass(wires)], [])
        moves = moves_of(wires["initial"].shape[1], memory)
        wires = wires | {"moves": moves, "densities": blank_table(*wires["table"].shape)}
        return Calls([by_sequences(sparse_pass, wires)], [])

    def trellis(self, table: Array, course: Course, data: Observations, memory: int) -> Trellis:
        return Trellis(table, course.matrices, course.starts, data.lengths, memory)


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


def as_chain(chain: Any) -> Chain:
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
