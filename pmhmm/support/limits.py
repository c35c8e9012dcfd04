"""The largest problems that pmhmm accepts, checked before anything is allocated."""

import numbers
from typing import Any

MAX_STATES = 100
MAX_CELLS = 400_000_000  # steps times states; a fit holds about five arrays of this size
MAX_EVIDENCE_STATES = 8
MAX_COLUMNS = 2_000  # of a normal vector, whose every state holds a square matrix
MAX_REPEATS = 1_000_000  # of anything that costs a fit: starts, folds and bootstrap draws
MAX_DRAWS = 10_000_000  # of NUTS, over all chains and with tuning
MAX_WORKERS = 1_024  # and chains


def check_count(value: Any, name: str, least: int = 1, most: int | None = MAX_REPEATS) -> int:
    """A whole number in a range. Pass `most=None` only where a size is checked afterwards."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, above the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_bins(bins: Any) -> None:
    """NumPy's `bins` may also be edges, or the name of a rule."""
    if isinstance(bins, numbers.Integral):
        check_count(bins, "bins", most=10_000)


def check_size(n_states: Any, n_steps: int = 1) -> int:
    """Refuse a model that is too large, and return its number of states."""
    count = check_count(n_states, "The number of states", most=None)
    if count > MAX_STATES:
        raise ValueError(f"{count} states is above the limit of {MAX_STATES}. Use fewer states.")
    if count * n_steps > MAX_CELLS:
        raise ValueError(
            f"{n_steps:,} steps times {count} states is above the limit of {MAX_CELLS:,}. "
            "Use fewer steps or fewer states."
        )
    return count
