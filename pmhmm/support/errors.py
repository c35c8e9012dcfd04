"""Refusing input: the error for it, and the limits that are checked before any allocation."""

import numbers

from numpy.typing import ArrayLike


class InputError(ValueError):
    """These data, or this model of them, cannot be used. The message names the cause and the cure.

    A search among models passes over one that raises this, and stops at any other error.
    """


MAX_STATES = 100
MAX_CLASSES = 30  # of sequences
MAX_CELLS = 400_000_000  # steps times states; a fit holds about five arrays of this size
MAX_EVIDENCE_STATES = 20
MAX_COLUMNS = 2_000  # of a normal vector, whose every state holds a square matrix
MAX_TERMS = 500  # columns of one formula
MAX_HIDDEN = 4_096  # states that the recursion runs on, where they remember earlier ones
MAX_REPEATS = 1_000_000  # of anything that costs a fit: starts, folds and bootstrap draws
MAX_DRAWS = 10_000_000  # of NUTS, over all chains and with tuning
MAX_WORKERS = 1_024  # and chains


def check_count(value: object, name: str, least: int = 1, most: int | None = MAX_REPEATS) -> int:
    """A whole number in a range. Pass `most=None` only where a size is checked afterwards."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {int(value):,}, above the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return level


def check_bins(bins: int | ArrayLike) -> None:
    """NumPy's `bins` may also be edges, or the name of a rule."""
    if isinstance(bins, numbers.Integral):
        check_count(bins, "bins", most=10_000)


def check_hidden(n_states: int, memory: int, n_steps: int) -> None:
    n_hidden = n_states ** (memory + 1)
    if memory and (n_hidden > MAX_HIDDEN or 2 * n_hidden * n_steps > MAX_CELLS):
        raise InputError(
            f"With {n_states} states, {memory} lags of the deviations need {n_hidden:,} hidden "
            f"states, above the limit of {min(MAX_HIDDEN, MAX_CELLS // 2 // n_steps):,}. Use fewer "
            "states or lags, or deviations=False."
        )


def check_size(n_states: object, n_steps: int = 1) -> int:
    """Refuse a model that is too large, and return its number of states."""
    count = check_count(n_states, "The number of states", most=None)
    if count > MAX_STATES:
        raise InputError(f"{count} states is above the limit of {MAX_STATES}. Use fewer states.")
    if count * n_steps > MAX_CELLS:
        raise InputError(
            f"{n_steps:,} steps times {count} states is above the limit of {MAX_CELLS:,}. "
            "Use fewer steps or fewer states."
        )
    return count
