"""States that have some parameters in common."""

from dataclasses import dataclass, replace
from typing import Any

from pmhmm.emissions.base.altered import Altered
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Tensor


@dataclass(frozen=True)
class Tied(Altered):
    """A `family` whose parameters of these `names` are the same in all states, and count once.

    `Tied("student_t", "nu")` gives all states the same tails. Prior: the family's.
    """

    name = "tied"
    names: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        known = list(self.family.layout())
        if not names or not set(names) <= set(known):
            raise InputError(f"Tied needs some of the parameters {known}; got {self.names!r}.")
        object.__setattr__(self, "names", names)

    @property
    def title(self) -> str:
        return f"{self.family.title} (one {' and one '.join(self.names)})"

    def layout(self) -> Layout:
        inner = self.family.layout()
        return inner | {name: replace(inner[name], tied=True) for name in self.names}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        return self.family.pymc(p, exposure)
