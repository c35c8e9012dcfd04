"""Numbers such as -999, which instruments and archives write for a missing value."""

from collections.abc import Collection

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

_SIZES = (999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99)
CODES = np.array([*_SIZES, *np.negative([*_SIZES, 99, 99.9, 99.99, 32768])])


def refuse_codes(
    data: Observations, values: Array, name: object, exempt: Collection[float]
) -> None:
    """Raise for a usual code that lies further from all other `values` than those are spread."""
    coded = np.isin(values, CODES)
    others = values[~coded & np.isfinite(values)]
    if len(np.unique(others)) < 2:
        return
    spread = np.ptp(np.quantile(others, [0.01, 0.99]))
    for code in np.setdiff1d(values[coded], list(exempt)):
        if np.abs(others - code).min() > spread:
            within = f" of {name!r}" if isinstance(name, str) else ""
            raise InputError(
                f"The value at {data.where(int(np.argmax(values == code)))}{within} is {code:g}, "
                "which is far from all others and a usual code for a missing one. Make every such "
                "value NaN. If it is real, change it by a little, or give it a point mass."
            )
