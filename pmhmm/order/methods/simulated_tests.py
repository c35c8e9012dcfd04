"""The p-value of a statistic among simulated ones."""

from typing import Any

import numpy as np

from pmhmm.support.limits import check_count


def check_level(alpha: float, draws: int, name: str) -> None:
    """A test rejects when p <= alpha, and its `draws`, if any, must be enough to get there."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha}.")
    if check_count(draws, name, 0) and 1 / (draws + 1) > alpha:
        raise ValueError(
            f"{draws} draws can never reject at alpha={alpha}. Raise {name} to at least "
            f"{np.ceil(1 / alpha - 1 - 1e-9):.0f}, or raise alpha."
        )


def simulated_p_value(observed: float, simulated: Any) -> float:
    """The data count as one more draw, which makes the level exact."""
    return float((np.sum(np.asarray(simulated) >= observed - 1e-6) + 1) / (len(simulated) + 1))
