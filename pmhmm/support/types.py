"""Type aliases shared by the whole package."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Params: TypeAlias = dict[str, Array]
Hyper: TypeAlias = dict[str, Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# The arguments of these names. A function of the number of states can describe each order.
Orders: TypeAlias = Iterable[int]
Formulas: TypeAlias = str | Sequence[str]
Initial: TypeAlias = str | ArrayLike | Callable[[int], str | ArrayLike]
Forbidden: TypeAlias = ArrayLike | Iterable[tuple[int, int]] | Callable[[int], ArrayLike]
Fixed: TypeAlias = Mapping[str, ArrayLike] | Callable[[int], Mapping[str, ArrayLike]]
# Classes of PyTensor, PyMC and ArviZ, which the lower layers must not import.
Tensor: TypeAlias = Any
PmModel: TypeAlias = Any
InferenceData: TypeAlias = Any
# A formula that is written once runs on arrays, on tensors, and on the nodes of the tracer.
Numeric: TypeAlias = Array | Tensor
# A result with a row for each step, on the user's index if the data had one.
PerStep: TypeAlias = Array | pd.Series | pd.DataFrame
Covariates: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | Sequence[pd.DataFrame]
