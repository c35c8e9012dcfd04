"""What the imported pmhmm offers to programs, as plain data."""

import contextlib
import inspect
import io
import re

import pmhmm
from pmhmm.cli import main
from pmhmm.order.methods.table import METHODS

RESULTS = pmhmm.Fit, pmhmm.Selection, pmhmm.Evidence


def arguments(function):
    """As Python would write them, with a lone * before those that must be named."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls", "study", "key") and parameter.name[0] != "_"
    ]
    named = [str(p) for p in parameters if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return [*(str(p) for p in parameters if str(p) not in named), "*", *named]


def members(kind):
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        f"{kind.__name__}.{name}": arguments(item)
        if inspect.isroutine(item) and callable(item)
        else None
        for name, item in found.items()
    }


def flags():
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(["select", "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", printed.getvalue(), re.MULTILINE)))


def interface():
    """Each name, with its arguments if it can be called."""
    found = dict.fromkeys(flags())
    found |= {f"method {key}": arguments(method.run) for key, method in METHODS.items()}
    returned = [pmhmm.FrozenHMM.forecast, *(getattr(pmhmm.order, n) for n in pmhmm.order.__all__)]
    kinds = [own.__annotations__["return"] for own in filter(inspect.isfunction, returned)]
    for kind in *RESULTS, pmhmm.FrozenHMM, pmhmm.Prior, *kinds:
        found |= members(kind) if inspect.isclass(kind) else {}
    # The manual offers neither Fit.of nor the methods of Observations.
    found.pop("Fit.of", None)
    found |= {name: None for name, own in members(pmhmm.Observations).items() if own is None}
    for module in pmhmm, pmhmm.order, pmhmm.emissions, pmhmm.plots, pmhmm.datasets:
        for name in module.__all__:
            item = pmhmm.HMM.__new__ if name == "HMM" else getattr(module, name)
            built = callable(item) and item not in RESULTS
            found[f"{module.__name__}.{name}"] = arguments(item) if built else None
    found["pmhmm.HMM.dist"] = arguments(pmhmm.HMM.dist)
    for name in "Normal", "Gamma", "InverseGamma", "Beta":
        found[f"pmhmm.emissions.laws.{name}"] = arguments(getattr(pmhmm.emissions.laws, name))
    return found
