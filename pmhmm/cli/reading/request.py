"""What to take from a file."""

from dataclasses import dataclass
from typing import NamedTuple

from pmhmm.data.covariates import STEP_NUMBER


class Covariate(NamedTuple):
    """Its `kind` is "numbers", "labels" (whole numbers or text) or "text"; else the cells say."""

    name: str
    kind: str | None = None


@dataclass(frozen=True)
class Request:
    """The command's options, and whether the chain takes `uneven` times as they are.

    With `as_text`, labels stay text even if all look like numbers. The file may lack
    the column of a field that is named in `optional`. A file `of_future` steps has no values.
    """

    columns: tuple[str, ...] = ()
    categorical: tuple[bool, ...] = (False,)
    group: str | None = None
    time: str | None = None
    no_time: bool = False
    exposure: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    na: tuple[str, ...] = ()
    only_na: bool = False
    fill_covariates: bool = False
    uneven: bool = False
    covariates: tuple[Covariate, ...] = ()
    as_text: bool = False
    optional: tuple[str, ...] = ()
    of_future: bool = False

    @property
    def others(self) -> list[str]:
        """The columns that are read but not modelled."""
        named = [self.group, self.time, self.exposure, *(own.name for own in self.covariates)]
        return [name for name in named if name]

    @property
    def required(self) -> list[str]:
        """The names that the header must have."""
        dispensable = {STEP_NUMBER, *(getattr(self, field) for field in self.optional)}
        return [name for name in (*self.columns, *self.others) if name not in dispensable]
