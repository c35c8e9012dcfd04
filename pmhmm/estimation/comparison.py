"""Tests between fits of one number of states: of whole models, and of a formula's terms."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pmhmm.data.formulas import Formula, Term, term_text
from pmhmm.engine.coordinates import Coordinates
from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.estimation.fitted_model import gradients_of
from pmhmm.estimation.refitting import Solution, embedded
from pmhmm.estimation.result import Fit, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.inference.built_in import BuiltInModel
from pmhmm.model.regression import Regression
from pmhmm.support.display import note_blocks, states_in_words
from pmhmm.support.errors import InputError
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Params, Seed

# A larger model may fall short of a smaller one by this much, for want of convergence.
_ROUNDING = 0.02
_ON_THE_BOUNDARY = (
    "the smaller model lies on the boundary of the larger. With one degree of freedom the "
    "chi-square p-value is halved (Self and Liang 1987), and with more it is an upper bound."
)


def _anywhere(solution: Solution) -> Solution:
    """Near the estimate, but with nothing at 0 or equal to something else by chance."""
    problem, structure, estimate = solution
    point = structure.point(loosened(estimate, 0.05))
    for sd, _, _ in structure.intercepts:
        sds = structure.named(point)[sd]
        sds[...] = np.where(sds > 0, np.maximum(sds, 3e6 * structure.layout[sd].lower), 0)
    coordinates = Coordinates(problem, structure, point)
    x = coordinates.origin + 0.1 * np.cos(np.arange(coordinates.size) + 0.5)
    return solution._replace(estimate=structure.estimate(coordinates.constrain(x[None])[0]))


class Nesting(NamedTuple):
    on_boundary: bool


@np.errstate(all="ignore")
def nesting(smaller: Fit, larger: Fit) -> Nesting | None:
    """None unless the larger model can give the likelihood of any point of the smaller."""
    inner = _anywhere(solution_of(smaller))
    problem, structure, _ = solution_of(larger)
    if len(inner.problem.data) != len(problem.data):
        return None
    values = structure.values(embedded(inner, problem, structure))
    for sd, _, _ in structure.intercepts:
        if sd not in inner.structure.layout:
            values[sd] = np.zeros(values[sd].shape)
    point = structure.point(structure.estimate_of(values))
    gap = Solution(problem, structure, structure.estimate(point)).loglik() - inner.loglik()
    if not abs(gap) < (0.01 if structure.intercepts else 1e-5):
        return None
    at_limit = False
    for name, value in structure.named(point).items():
        item = structure.layout[name]
        free = np.isnan(structure.pattern[name])
        if item.range in ("positive", "probability"):
            at_limit |= bool(np.any(value[free] <= max(1.01 * item.lower, 1e-12)))
    return Nesting(at_limit)


def _p_value(statistic: float, df: int, on_boundary: bool) -> float:
    p = float(chdtrc(df, max(statistic, 0.0)))
    return p / 2 if on_boundary and df == 1 and statistic > _ROUNDING else p


def _scored_values(fit: BaseFit) -> list[Array]:
    """Each column's, on the user's rows."""
    model = fitted_model(fit).model
    steps, known = model.data.steps_of_rows, model.data.known_states
    columns = [column.numbers[steps] for column in model.columns]
    return columns if known is None else [*columns, known[steps]]


def _check_same_data(fits: Mapping[Hashable, BaseFit]) -> None:
    (name, first), *others = ((name, _scored_values(fit)) for name, fit in fits.items())
    for other, columns in others:
        matched = (any(np.array_equal(a, b, equal_nan=True) for b in first) for a in columns)
        if len(columns) != len(first) or not all(matched):
            raise InputError(
                f"The fits {name!r} and {other!r} score different data, so their likelihoods "
                "cannot be compared. Fit the same values, on the same scale and with the same "
                "gaps, and give any lags the same `given`."
            )


def _obstacle(smaller: BaseFit, larger: BaseFit) -> str | None:
    """Why two nested fits have no test."""
    if smaller.estimate == "map" or larger.estimate == "map":
        return "a likelihood-ratio test needs maximum-likelihood fits."
    if not (smaller.converged and larger.converged):
        return "a fit is degenerate or did not converge."
    if larger.loglik < smaller.loglik - _ROUNDING:
        return "the larger model fell short of the smaller. Start it from there, with refit."
    return None


def _nested_in(
    name: Hashable, fits: Mapping[Hashable, BaseFit], nested: bool
) -> tuple[Hashable, Nesting] | None:
    """The largest of the other fits that this one contains."""
    larger = fits[name]
    for other, smaller in sorted(fits.items(), key=lambda item: item[1].n_params)[::-1]:
        if smaller.n_states != larger.n_states or smaller.n_params >= larger.n_params:
            continue
        found = Nesting(on_boundary=False) if nested else None
        if isinstance(smaller, Fit) and isinstance(larger, Fit):
            found = nesting(smaller, larger) or found
        if found:
            return other, found
    return None


def compare(
    fits: Sequence[BaseFit] | Mapping[Hashable, BaseFit], nested: bool = False
) -> pd.DataFrame:
    """Fits to the same data side by side, with likelihood-ratio tests where they are nested.

    Each row has `loglik`, `n_params`, `aic` and `bic`. A model that contains another one with as
    many states is tested `against` the largest such, by `lr`, `df` and `p`. Numbers of states
    have no chi-square test. Fits to different data are refused.

    Parameters
    ----------
    fits : list of fits, or dict from a name to a fit
    nested : bool
        Take each model to contain those with fewer parameters. pmhmm works that out for built-in
        models, but cannot for one that you wrote.
    """
    if isinstance(fits, BaseFit) or not len(fits):
        raise TypeError("Give a list of fits, or a dict of them by name.")
    named = dict(fits) if isinstance(fits, Mapping) else dict[Hashable, BaseFit](enumerate(fits))
    if wrong := [fit for fit in named.values() if not isinstance(fit, BaseFit)]:
        raise TypeError(f"compare takes fits, not {type(wrong[0]).__name__}. For draws, use ArviZ.")
    _check_same_data(named)
    rows, notes = [], []
    for name, fit in named.items():
        row = {key: getattr(fit, key) for key in ("n_states", "loglik", "n_params", "aic", "bic")}
        row |= {"against": None, "lr": np.nan, "df": np.nan, "p": np.nan}
        doubts = fit.caveats if fit.converged else (fit.notes[0], *fit.caveats)
        notes += [f"The fit {name!r}: {doubt}" for doubt in doubts]
        if pair := _nested_in(name, named, nested):
            other, (on_boundary,) = pair
            if why := _obstacle(named[other], fit):
                notes.append(f"{name!r} is not tested against {other!r}: {why}")
            else:
                lr = max(2 * (fit.loglik - named[other].loglik), 0.0)
                df = fit.n_params - named[other].n_params
                row |= {"against": other, "lr": lr, "df": df, "p": _p_value(lr, df, on_boundary)}
                if on_boundary:
                    notes.append(f"For {name!r} against {other!r}, {_ON_THE_BOUNDARY}")
        rows.append(row)
    if len(orders := sorted({fit.n_states for fit in named.values()})) > 1:
        notes.append(
            f"Between {states_in_words(*orders)} the likelihood ratio is not chi-square. Test "
            "those with pmhmm.order.bootstrap_lrt, or compare them with pmhmm.select_order."
        )
    if (
        len({tuple(c.discrete for c in fitted_model(fit).model.columns) for fit in named.values()})
        > 1
    ):
        notes.append(
            "Some fits give a value a probability, and others a density. Those agree only where "
            "the density hardly changes from one count to the next."
        )
    table = pd.DataFrame(
        rows, pd.Index(list(named), name="model", tupleize_cols=False), dtype=object
    )
    numbers = table.drop(columns="against").infer_objects().astype({"df": float})
    return noted(numbers.assign(against=table["against"])[list(table)], note_blocks(tuple(notes)))


# The terms of a fit's formulas.


def _droppable(formula: Formula) -> Iterator[tuple[str, Term | None, list[str]]]:
    """Each term that no other contains, with its text, and the formulas without it."""
    offsets = [term for part in formula.parts if part.offset for term in part.terms]
    for term in formula.terms:
        if term not in offsets and not any({*term} < {*other} for other in formula.terms):
            yield term_text(term), term, formula.without(term)
    for random in formula.random:
        yield random.text, None, formula.without(random)


def _wald(fit: Fit, regression: Regression, columns: list[int]) -> float:
    """The statistic for these coefficients of a formula, all at once. NaN if any has no error."""
    fitted = fitted_model(fit)
    name = regression.coefficient_name
    model = fitted.model
    approximation = fitted.approximation and fitted.approximation()
    places = [1 + column for column in columns]
    if not (approximation and isinstance(model, BuiltInModel)) or approximation.covariance is None:
        return np.nan
    if np.isnan(fit.standard_errors[name][..., places]).any():
        return np.nan

    def coefficients(values: Params) -> Array:
        sets = map(model.structure.named, model.points(values))
        return np.array(
            [regression.coefficients(p, fit.n_states)[..., places].ravel() for p in sets]
        )

    here, gradients = gradients_of(coefficients, approximation)
    covariance = gradients.T @ approximation.covariance @ gradients
    free = np.diag(covariance) > 0
    scale = np.sqrt(np.diag(covariance)[free])
    z = here[free] / scale
    correlation = covariance[np.ix_(free, free)] / np.outer(scale, scale)
    # A shared coefficient stands once for each state, so the matrix is singular.
    return float(z @ np.linalg.pinv(correlation, 1e-8, hermitian=True) @ z)


def term_tests(fit: Fit, random_seed: Seed = None, n_jobs: int | None = None) -> pd.DataFrame:
    """A Wald test and a likelihood-ratio test for each term of a fit's formulas.

    A term is tested in all states at once, by a fit without it. One that is part of an interaction
    is not tested. The columns are `df`, `wald`, `wald_p`, `lr` and `p`.
    """
    if not (isinstance(fit, Fit) and (regressions := solution_of(fit).structure.regressions)):
        raise InputError("This fit has no formulas. To test two fits, use pmhmm.compare.")
    rows, notes = {}, []
    for regression in regressions:
        design = regression.design
        others = [text for text in fit.formula if text not in design.formula.texts]
        for title, term, without in _droppable(design.formula):
            smaller = fit.refit(formula=[*others, *without], random_seed=random_seed, n_jobs=n_jobs)
            if not (df := fit.n_params - smaller.n_params):
                continue
            wald = (
                np.nan if term is None else _wald(fit, regression, design.places_of(term, fit.data))
            )
            lr = max(2 * (fit.loglik - smaller.loglik), 0.0)
            if why := _obstacle(smaller, fit):
                lr = np.nan
                notes.append(f"{title} has no likelihood-ratio test: {why}")
            elif term is None:
                notes.append(f"For {title}, {_ON_THE_BOUNDARY}")
            p = np.nan if why else _p_value(lr, df, on_boundary=term is None)
            rows[regression.target, title] = df, wald, chdtrc(df, wald), lr, p
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "term"])
    table = pd.DataFrame(list(rows.values()), index, ["df", "wald", "wald_p", "lr", "p"])
    return noted(table, note_blocks((*notes, *fit.notes)))
