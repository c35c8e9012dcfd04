"""The one compiled density of the coordinates, with its gradient."""

from collections.abc import Callable

import numpy as np

from pmhmm.kernels.calls import Plan, in_python, raise_pending
from pmhmm.kernels.coordinates import at_each, value_and_gradient
from pmhmm.kernels.inference import plain
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.engine import Engine
from pmhmm.support.types import Array

# Compiled code cannot be interrupted, so it returns after about this many table cells.
CELLS_A_CALL = 100_000_000


class Density:
    """What EM maximises, or with `jacobian` the density that NUTS samples, with every constant.

    The gradient is that of the M-step's objective at the current weights (Fisher's identity). It
    sets the engine's held values, so densities can share an engine only if they hold the same.
    """

    def __init__(self, engine: Engine, coordinates: Coordinates, jacobian: bool = False) -> None:
        self.engine, self.coordinates, self.cells = engine, coordinates, engine.site.table.size
        self._x, self._gradient = np.zeros(coordinates.size), np.zeros(coordinates.size)
        forward, backward = coordinates.calls(
            self._x, engine.values, engine.slopes, self._gradient, jacobian
        )
        self._value = Plan(forward + engine.forward)
        self._both = Plan(self._value.calls + engine.backward() + backward)
        self.compiled = all(call.compiled for call in self._both.calls)
        self._constant = float(jacobian * sum(b.constant for b in coordinates.blocks.values()))

    def __call__(self, x: Array) -> tuple[float, Array]:
        value = value_and_gradient(x, self._both.table, self._x, self._gradient)
        raise_pending()
        return value + self._constant, self._gradient.copy()

    @property
    def origin(self) -> Array:
        return self.coordinates.origin

    @property
    def plan(self) -> tuple[Array, Array, Array]:
        """For compiled code: the plan, the x that it reads and the gradient that it adds to."""
        return self._both.table, self._x, self._gradient

    def at_each(self, x: Array) -> Array:
        """The value for each row of x."""
        values, size = np.empty(len(x)), max(CELLS_A_CALL // self.cells, 1)
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            values[rows] = at_each(plain(x[rows]), self._value.table, self._x, np.empty(0))[0]
            raise_pending()
        return np.where(np.isfinite(values), values + self._constant, -np.inf)


class InPython:
    """Any function with its gradient, in the form that L-BFGS and NUTS take.

    `cells` is the size of one evaluation's work.
    """

    compiled = False

    def __init__(
        self, function: Callable[[Array], tuple[float, Array]], origin: Array, cells: int = 1
    ) -> None:
        self.function, self.origin, self.cells = function, origin, cells
        x, gradient = np.zeros((2, len(origin)))

        def call() -> float:
            value, gradient[:] = function(x)
            return value

        self._calls = Plan([in_python(call)])
        self.plan = self._calls.table, x, gradient

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.function(x)


Smooth = Density | InPython
