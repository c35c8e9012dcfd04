"""The base of wrappers that give some exact values a probability, beside a density elsewhere."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Family, Location
from pmhmm.emissions.response import Response
from pmhmm.emissions.wrapper import Wrapper
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Tensor


@dataclass(frozen=True)
class WithAtoms(Wrapper):
    """Its `family` sees the steps at its `own_atoms` as gaps."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family.domain() not in ("real", "positive", "unit", "mixed"):
            raise InputError(
                f"{type(self).__name__} needs a continuous family on a line, not "
                f"{self.family.title!r}. Wrap each stream on its own."
            )
        if self.family.lagged():  # within yet another wrapper
            raise InputError(f"Put the lags outside: Autoregressive({type(self).__name__}(...)).")

    @property
    def own_atoms(self) -> tuple[float, ...]:
        raise NotImplementedError

    def atoms(self) -> tuple[float, ...]:
        return (*self.own_atoms, *self.family.atoms())

    def domain(self) -> str:
        """No wide density can stand in for an atom, so outliers go inside."""
        return "mixed"

    def locations(self) -> list[Location]:
        return [
            location._replace(atoms=(*location.atoms, *self.own_atoms))
            for location in self.family.locations()
        ]

    def inner_response(self, response: Response) -> Response:
        if (key := ("without", self.own_atoms)) not in response.derived:
            values = np.where(np.isin(response.values, self.own_atoms), np.nan, response.values)
            response.derived[key] = response.moved({}).with_values(values)
        return response.derived[key].moved(response.shifts, response.n_slopes)

    def _hidden(self, data: Observations) -> Observations:
        return data.changed(
            values=np.where(np.isin(data.values, self.own_atoms), np.nan, data.values)
        )

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(self._hidden(data)))

    def read(self, data: Observations) -> Response:
        rest = self.family.read(self._hidden(data))
        values = data.values[:, 0]
        return rest.with_values(np.where(np.isin(values, self.own_atoms), values, rest.values))

    def encode(self, values: Array, like: Observations) -> Observations:
        return Family.encode(self, values, like)

    def check_estimable(self, response: Response) -> None:
        if not self.inner_response(response).seen.any():
            raise InputError(f"Every value is one of {self.own_atoms}, so there is no more to fit.")
        self.family.check_estimable(self.inner_response(response))

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        return self.custom_emission(p, response, n_axes)

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        """That of the values that are not at its atoms."""
        import pytensor.tensor as pt

        for atom in self.own_atoms:
            y = pt.switch(pt.eq(y, atom), np.nan, y)
        return self.family.pymc_logp(y, self.inner(p), self.inner_response(response), n_axes)
