import pytensor
import pytest

import pmhmm


@pytest.fixture
def quick_fit():
    """Compiles nothing, which is sooner done for a few starts on a short series."""

    def fit(model, **arguments):
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            return pmhmm.fit(model=model, **{"n_starts": 2, "random_seed": 1} | arguments)

    return fit
