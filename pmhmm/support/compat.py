"""Everything that differs between the stacks of PyMC 5 and PyMC 6."""

import importlib
import itertools
import sys
import warnings
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pmhmm.support.types import Groups, InferenceData

if TYPE_CHECKING:
    import xarray as xr


def _major(package: str) -> int:
    return int(version(package).split(".")[0])


def quietly_imported(name: str) -> ModuleType:
    """ArviZ, or a package that imports it. ArviZ 0.23 warns of its next version once a day."""
    if name in sys.modules:
        return importlib.import_module(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return importlib.import_module(name)


def gradient_method(function: Any) -> type:
    """A base class that gives an op its gradient under the name that PyTensor expects."""
    return type("Gradient", (), {"pullback" if _major("pytensor") >= 3 else "L_op": function})


def groups_of(idata: InferenceData) -> Groups:
    """The groups of an `InferenceData` or `DataTree` as datasets, by path. The root's is "/"."""
    import xarray as xr

    if hasattr(idata, "children"):
        groups = {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
        root = idata.to_dataset()
    elif callable(getattr(idata, "groups", None)):
        groups = {name: idata[name] for name in idata.groups()}
        root = xr.Dataset(attrs=idata.attrs)
    else:
        raise TypeError(
            f"Pass the result of pm.sample or pmhmm.sample, not {type(idata).__name__}."
        )
    return groups | {"/": root} if root.attrs or root.variables else groups


def _in_order_of_dims(group: "xr.Dataset") -> "xr.Dataset":
    """With each variable after those whose dims come before its own.

    ArviZ 1.3 reads the cells of a summary in the order in which the dims first appear, but labels
    them in each variable's own order. So `mu[series, state]` must precede `sigma[state]`.
    """
    dims = {name: variable.dims for name, variable in group.data_vars.items()}
    before = {pair for own in dims.values() for pair in itertools.combinations(own, 2)}
    order, seen = [], set()
    while dims:
        ready = (
            name
            for name, own in dims.items()
            if all(first in seen or first in own for first, then in before if then in own)
        )
        order.append(next(ready, next(iter(dims))))
        seen.update(dims.pop(order[-1]))
    return group[order].assign_coords(group.coords)


def inference_data(groups: Groups) -> InferenceData:
    """What the installed ArviZ reads, or a `DataTree` if only that can hold the groups."""
    import xarray as xr

    if "posterior" in groups:
        groups = {**groups, "posterior": _in_order_of_dims(groups["posterior"])}
    root = groups.get("/", xr.Dataset())
    named = {k: v for k, v in groups.items() if k != "/"}
    if _major("arviz") >= 1 or root.variables or any("/" in name for name in named):
        return xr.DataTree.from_dict(groups)
    kind = quietly_imported("arviz").InferenceData
    return kind(attrs=root.attrs, **named, warn_on_custom_groups=False)


def loo(idata: InferenceData) -> tuple[float, float, Any]:
    """The leave-one-out estimate, its standard error, and each term's Pareto k."""
    result = quietly_imported("arviz").loo(idata, pointwise=True)
    elpd = result.elpd if _major("arviz") >= 1 else result.elpd_loo
    return float(elpd), float(result.se), result.pareto_k.values
