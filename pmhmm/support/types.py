"""Type aliases shared by the whole package."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import xarray as xr

Array: TypeAlias = NDArray[Any]
Params: TypeAlias = dict[str, Array]
# Numbers or lists by name. Streams have such a dict for each, under its name.
Hyper: TypeAlias = dict[Any, Any]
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
# A distribution of PyMC's, with its arguments by position and by name.
Distribution: TypeAlias = tuple[Any, tuple[Any, ...], dict[str, Any]]
# A formula that is written once runs on arrays, on tensors, and on the nodes of the tracer.
Numeric: TypeAlias = Array | Tensor
Symbolic: TypeAlias = dict[str, Numeric]
# By the name of a dim: the labels of a family's own, and the coordinates of any.
Labels: TypeAlias = dict[str, list[Hashable]]
Coords: TypeAlias = dict[str, Sequence[Hashable] | Array | pd.Index]
# Those of an `InferenceData`, by name.
Groups: TypeAlias = dict[str, "xr.Dataset"]
# A result with a row for each step, on the user's index if the data had one.
PerStep: TypeAlias = Array | pd.Series | pd.DataFrame
Covariates: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | Sequence[pd.DataFrame]
