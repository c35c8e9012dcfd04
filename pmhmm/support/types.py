"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Params: TypeAlias = dict[str, Array]
Hyper: TypeAlias = dict[str, Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# Classes of PyTensor, PyMC and ArviZ, which the lower layers must not import.
Tensor: TypeAlias = Any
Model: TypeAlias = Any
InferenceData: TypeAlias = Any
