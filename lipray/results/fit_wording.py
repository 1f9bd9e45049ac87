"""A fit in words, for `show` and the report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from lipray.results.fit import Fit, curves_of, outlier_mask
from lipray.words import number

_STRONG = 0.95  # a correlation that is worth a sentence
_UNLIKELY = 0.005  # a χ² is remarked on if one as low, or as high, has less chance than this
_MOST_PAIRS = 5
_MOST_NAMES = 10
_MOST_OUTLIERS = 5


class Estimate(NamedTuple):
    """One parameter, as text."""

    name: str
    value: str
    error: str


def fit_lines(fit: Fit) -> list[str]:
    """A heading, a line for each parameter, and what needs saying about them."""
    rows = estimates(fit)
    name_width = max(len(row.name) for row in rows)
    value_width = max(len(row.value) for row in rows)
    table = [f"  {row.name:<{name_width}}  {row.value:<{value_width}}  {row.error}".rstrip() for row in rows]
    return [fit_heading(fit), *table, *fit_remarks(fit)]


def fit_heading(fit: Fit) -> str:
    count = len(fit.residuals)
    size = math.sqrt(fit.residuals @ fit.residuals / count)
    return f"Standard errors, estimated from {count:,} residuals with a root mean square of {size:.3g}:"


def estimates(fit: Fit) -> list[Estimate]:
    """For the active parameters. A value has the digits that its error allows, and one or two more."""
    errors = fit.errors if isinstance(fit.errors, dict) else dict(zip(fit.names, fit.errors, strict=True))
    reasons = (
        dict.fromkeys(fit.undetermined, "not determined")
        | dict.fromkeys(fit.at_bound, "on a bound")
        | dict.fromkeys(fit.unmeasured, "error not measured")
    )
    rows = []
    for name, value in zip(fit.names, fit.values, strict=True):
        if name not in errors:
            continue
        error = errors[name]
        if math.isfinite(error):
            rows.append(Estimate(name, _figure(value, _digits(value, error)), f"± {_figure(error, 2)}"))
        else:
            text = number(value, 6 if name in fit.undetermined else 10)
            rows.append(Estimate(name, text, reasons.get(name, "")))
    return rows


def _figure(number: float, digits: int) -> str:
    """With its trailing zeros, which count here."""
    return str(number) if isinstance(number, int) else f"{number:#.{digits}g}".removesuffix(".")


def _digits(value: float, error: float) -> int:
    if not (value and error):
        return 6
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return min(max(digits, 3), 12)


def fit_remarks(fit: Fit) -> list[str]:
    """Why an error is missing or may mislead, and what to do about it."""
    remarks = []
    if not fit.degrees_of_freedom and not fit.sigma_is_known:
        remarks.append("There are no more residuals than parameters, so none are left to estimate errors from.")
    elif fit.undetermined:
        remarks.append(
            f"The data do not determine {_listed(fit.undetermined)}: other values fit as well. "
            "Fix one at a known value, or add data that depend on it."
        )
    if fit.at_bound:
        remarks.append(
            f"On a bound: {_listed(fit.at_bound)}. The other errors are with that held there. "
            "Widen the range if the value may lie beyond it."
        )
    if fit.unmeasured:
        remarks.append(
            f"Too few trials lie near the answer to measure the error of {_listed(fit.unmeasured)}. "
            "Raise the budget, with the method 'auto'."
        )
    if not fit.at_minimum:
        remarks.append(
            "The slopes point to a better fit, more than one standard error away, so these errors are only a guide. "
            "Either a constraint or noise holds the answer back, or the search needs more trials."
        )
    is_robust = fit.loss != "linear"
    heeded = fit.residuals[~outlier_mask(fit)] if is_robust else fit.residuals
    if fit.sigma_is_known and (freedom := fit.degrees_of_freedom - len(fit.residuals) + len(heeded)) > 0:
        remarks += _chi_squared_remarks(float(heeded @ heeded), freedom, fit)
    if pairs := _strong_pairs(fit):
        remarks.append(f"Strongly correlated: {pairs}.")
    return remarks


def outliers_sentence(fit: Fit) -> str | None:
    """Which points do not fit, the worst first, and what that means for the answer."""
    if not (count := len(fit.outliers)):
        return None
    rows = np.flatnonzero(outlier_mask(fit))
    worst = rows[np.argsort(-abs(fit.residuals[rows]), kind="stable")[:_MOST_OUTLIERS]]
    places = ", ".join(_place(fit, row) for row in worst.tolist())
    more = f" and {count - len(worst):,} more" if count > len(worst) else ""
    verb, they, them = ("is an outlier", "It pulls", "it") if count == 1 else ("are outliers", "They pull", "them")
    effect = f"{they} on the answer: check {them}, or fit with the loss 'soft_l1'."
    if fit.loss != "linear":
        effect = f"The loss {fit.loss!r} gives {them} little weight."
    found = f"{count:,} of the {len(fit.residuals):,} points {verb}"
    return f"{found}, far from a fit of the others: {places}{more}. {effect}"


def _place(fit: Fit, row: int) -> str:
    for curve in curves_of(fit):
        if len(found := np.flatnonzero(curve.rows == row)):
            name = curve.name
            if name == "data":
                name = f"data[{fit.outliers[np.count_nonzero(outlier_mask(fit)[:row])]}]"
                if curve.on == "position":
                    return name
            return f"{name} at {'' if curve.on == 'on' else f'{curve.on} '}{number(float(curve.x[found[0]]))}"
    return f"residual {row}"


def _chi_squared_remarks(chi_squared: float, freedom: int, fit: Fit) -> list[str]:
    which = " without the outliers" if freedom < fit.degrees_of_freedom else ""
    found = f"χ²{which} is {chi_squared:.3g}, where about {freedom:,} is expected"
    chance_of_less = chdtr(freedom, chi_squared)
    if chance_of_less < _UNLIKELY:
        return [f"{found}: sigma may be too large. The errors follow sigma, not the smaller scatter of the residuals."]
    if chance_of_less > 1 - _UNLIKELY:
        causes = "the model lacks something, a better minimum lies elsewhere, or sigma is too small"
        if fit.loss != "linear":
            return [f"{found}: {causes}. The errors follow the scatter of the residuals."]
        return [
            f"{found}: {'there are outliers, ' if fit.outliers else ''}{causes}. "
            f"The errors are {math.sqrt(chi_squared / freedom):.3g} times those that sigma implies."
        ]
    return []


def _strong_pairs(fit: Fit) -> str:
    strengths = np.triu(np.nan_to_num(abs(fit.correlations)), 1)
    pairs = sorted(np.argwhere(strengths >= _STRONG).tolist(), key=lambda pair: -strengths[pair[0], pair[1]])
    named = [f"{fit.names[a]} and {fit.names[b]} ({fit.correlations[a, b]:.3f})" for a, b in pairs[:_MOST_PAIRS]]
    return "; ".join(named) + (f"; and {len(pairs) - _MOST_PAIRS} more pairs" if len(pairs) > _MOST_PAIRS else "")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
