"""The largest problems that pmhmm accepts, checked before anything is allocated."""

import numbers
from typing import Any

MAX_STATES = 100
MAX_CELLS = 400_000_000  # steps times states; a fit holds about five arrays of this size
MAX_EVIDENCE_STATES = 8


def check_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_size(n_states: Any, n_steps: int = 1) -> int:
    """Refuse a model that is too large, and return its number of states."""
    count = check_count(n_states, "The number of states")
    if count > MAX_STATES:
        raise ValueError(f"{count} states is above the limit of {MAX_STATES}. Use fewer states.")
    if count * n_steps > MAX_CELLS:
        raise ValueError(
            f"{n_steps:,} steps times {count} states is above the limit of {MAX_CELLS:,}. "
            "Use fewer steps or fewer states."
        )
    return count
