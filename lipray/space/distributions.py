"""SciPy's distributions as parameters. A distribution gives a range and a scale; the search decides where to look."""

import math
from typing import Any

from lipray.space.parameters import Choice, Float, Int, Parameter

_TAIL = 0.001
_EVEN = ("uniform", "Uniform", "randint")
_EVEN_IN_LOG = ("loguniform", "reciprocal")


def is_distribution(spec: Any) -> bool:
    return hasattr(spec, "support") and (hasattr(spec, "ppf") or hasattr(spec, "icdf")) and _is_of_scipy(spec)


def _is_of_scipy(spec: Any) -> bool:
    return any(base.__module__.startswith("scipy.") for base in type(spec).__mro__)


def range_of(name: str, distribution: Any) -> Parameter:
    """All of a uniform or log-uniform one. Of any other, all but its tails, on the scale that centres its median."""
    from scipy import stats

    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # rv_discrete(values=...)
        return Choice(family.xk[family.pk > 0] + (distribution.support()[0] - family.a), ordered=True).checked(name)
    kind = getattr(family, "name", type(family).__name__)
    is_even = kind in _EVEN + _EVEN_IN_LOG
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    try:
        least, most = map(float, distribution.support())
        low, median, high = (float(quantile(share)) for share in (_TAIL, 0.5, 1 - _TAIL))
    except (TypeError, ValueError):
        low = math.nan
    if math.isnan(low):
        raise ValueError(
            f"Parameter {name!r}: the distribution {kind} lacks an argument, or has a wrong one. Write it as in "
            "loguniform(1e-5, 1), or uniform(0.5, 0.25), which is from 0.5 to 0.75."
        )
    if isinstance(family, stats.rv_discrete) or any("Discrete" in base.__name__ for base in type(family).__mro__):
        make: Any = Int
        low, high = (least, most) if is_even else (low, high)
    else:
        make = Float
        # Few digits keep a stored range the same under another release of SciPy.
        digits = 3 + max(0, math.floor(math.log10(abs(median) / (high - low)))) if median and high > low else 3
        low, high = (
            float(f"{end:.{15 if is_even else digits}g}") for end in ((least, most) if is_even else (low, high))
        )
        low, high = (low, high) if is_even else (max(low, least), min(high, most))
    is_skewed = high > 10 * low > 0 and abs(math.log(median**2 / (low * high))) * (high - low) < (
        abs(2 * median - low - high) * math.log(high / low)
    )
    return make(low, high, log=low > 0 and (kind in _EVEN_IN_LOG or (is_skewed and not is_even))).checked(name)
