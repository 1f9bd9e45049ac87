"""Results that were known before a study began."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from lipray.errors import is_number, warn
from lipray.results.known_points import is_known_only
from lipray.results.measurement import Measurement, read_returned
from lipray.results.result import Result
from lipray.results.status import Status
from lipray.results.trial import Trial, has_result, quantities
from lipray.study.settings import Settings

_SAVED_DIGITS = 12  # a spreadsheet keeps 15, so a table that was saved again differs in the last ones


class Prior(NamedTuple):
    """`source` says where it stands in the user's input, such as "prior[2]" or "old.csv, line 4"."""

    x: Any
    measurement: Measurement
    source: str
    corrects: int | None = None  # the stored trial whose result it replaces
    seed: int | None = None  # given where the study's own objective gave the result


def read_prior(x: Any, value: Any, settings: Settings, source: str) -> Prior:
    # In a fit, a plain number is a sum of squares whose residuals are not known.
    misfit = settings.misfit
    is_sum = is_number(value) or (isinstance(value, Mapping) and misfit and misfit.key not in value)
    try:
        measured = settings.scored(
            read_returned(value, residuals=None if is_sum else misfit, goals=settings.goal_names)
        )
    except TypeError as error:
        raise ValueError(f"{source}: {error}") from None
    return Prior(settings.space.read(x, source), measured, source)


def read_priors(prior: Any, settings: Settings, trials: list[Trial]) -> list[Prior]:
    """The entries of a `prior` option that are not among `trials`, so that a resumed run does not repeat them."""
    if prior is None:
        return []
    if isinstance(prior, str | Mapping) or not isinstance(prior, Result | Iterable):
        raise ValueError(
            f"prior must be a list of (x, value) pairs or a Result, not {prior!r}. For a store, pass lipray.load(path)."
        )
    given = prior.trials if isinstance(prior, Result) else prior
    entries = [known for k, entry in enumerate(given) if (known := _read_entry(entry, settings, f"prior[{k}]"))]

    def key(x: Any, result: Trial | Measurement) -> tuple[Any, ...]:
        values = result.values or {}
        entries = (*settings.space.to_list(x), result.value, *(values[name] for name in sorted(values)))
        return tuple(map(_as_saved, entries))

    unmatched = Counter(key(trial.x, trial) for trial in trials if trial.status is not Status.PENDING)
    new = []
    for known in entries:
        unmatched[key(known.x, known.measurement)] -= 1
        if unmatched[key(known.x, known.measurement)] < 0:
            new.append(known)
    no_longer_given = [trial for trial in trials if _is_in_use(trial) and unmatched[key(trial.x, trial)] > 0]
    if len(new) < len(entries):  # the same table again, so another value at a stored point is a correction
        to_list = settings.space.to_list
        ids = {tuple(map(_as_saved, to_list(trial.x))): trial.id for trial in no_longer_given}
        new = [known._replace(corrects=ids.pop(tuple(map(_as_saved, to_list(known.x))), None)) for known in new]
        if corrected := [known for known in new if known.corrects is not None]:
            more = f", like {len(corrected) - 1} more" if len(corrected) > 1 else ""
            warn(f"{corrected[0].source} has changed, and replaces the result of trial {corrected[0].corrects}{more}.")
    else:
        _warn_of_changed_values(new, no_longer_given, settings)
    warn_of_unused(new, settings)
    _warn_of_barred(new, settings)
    return new


def _is_in_use(trial: Trial) -> bool:
    return is_known_only(trial) and trial.status is not Status.OUTDATED


def _as_saved(entry: Any) -> Any:
    return float(f"{entry:.{_SAVED_DIGITS}g}") if isinstance(entry, float) else entry


def _read_entry(entry: Any, settings: Settings, source: str) -> Prior | None:
    if isinstance(entry, Prior):
        return read_prior(entry.x, entry.measurement, settings, entry.source)._replace(seed=entry.seed)
    if isinstance(entry, tuple | list) and len(entry) == 2:
        return read_prior(entry[0], entry[1], settings, source)
    if not isinstance(entry, Trial):
        raise ValueError(f"{source} must be a pair (x, value), not {entry!r}.")
    if entry.status is Status.OUTDATED:
        return None
    measured: Any
    if has_result(entry) and (settings.goals or entry.value is None):
        # What was a metric there may be a goal here. One goal is the value, whatever it was called.
        unnamed = {} if entry.values else {settings.value_name: entry.value}
        measured = unnamed | entry.metrics | entry.values
    elif has_result(entry):
        residuals = entry.residuals if settings.residuals else None
        value = settings.misfit.value(residuals) if settings.misfit and residuals is not None else entry.value
        measured = Measurement(Status.OK, value, entry.metrics, residuals=residuals)
    elif entry.status is Status.INFEASIBLE:
        measured = Measurement(Status.INFEASIBLE, error=entry.error)
    else:
        return None  # a failure may have been the machine's, and is not held against the point in another study
    return read_prior(entry.x, measured, settings, f"prior trial {entry.id}")


def _warn_of_changed_values(new: list[Prior], no_longer_given: list[Trial], settings: Settings) -> None:
    """In a table that is all new, another value at a stored point is taken for a replicate."""
    to_list = settings.space.to_list
    stored = {tuple(to_list(trial.x)): trial for trial in no_longer_given}
    clashes = [(known, stored[point]) for known in new if (point := tuple(to_list(known.x))) in stored]
    if not clashes:
        return
    known, old = clashes[0]
    more = f" {len(clashes) - 1} more differ in this way." if len(clashes) > 1 else ""
    value, before = (told.values if settings.several_goals else told.value for told in (known.measurement, old))
    typed = "NAME=VALUE ..." if settings.several_goals else value
    warn(
        f"{known.source} gives {value} at {settings.space.describe(known.x)}, where an earlier prior gave {before} "
        f"(trial {old.id}). Both are kept, and their mean is used. If the first was a mistake, correct it with "
        f"`lipray tell STORE {old.id} {typed} --replace`, or Study.tell({old.id}, {value}, replace=True).{more}"
    )


def _warn_of_barred(priors: list[Prior], settings: Settings) -> None:
    valued = (known for known in priors if known.measurement.status is Status.OK and settings.space.holds(known.x))
    if barred := [(known, broken) for known in valued if (broken := settings.rules.barred_by(known.x))]:
        known, broken = barred[0]
        warn(
            f"{len(barred)} known point(s) break a constraint, such as {known.source} "
            f"({settings.space.describe(known.x)}), which breaks {broken.text!r}. They are kept as infeasible."
        )


def warn_of_unused(priors: list[Prior], settings: Settings) -> None:
    space = settings.space
    unused = defaultdict[str, list[Prior]](list)
    for known in (known for known in priors if not space.holds(known.x)):
        missed = space.missed_equality(known.x, exactly=space.is_for_proof)
        unused[f"miss {missed.text!r}" if missed else "lie outside the bounds"].append(known)
    for fault, group in unused.items():
        example = f"{group[0].source} ({space.describe(group[0].x)})"
        warn(f"{len(group)} known point(s) {fault}, such as {example}. They are kept, but cannot be the answer.")
    valued = [known.measurement for known in priors if known.measurement.status is Status.OK]
    if causes := [cause for measured in valued if (cause := settings.rules.absent_metric(quantities(measured)[1]))]:
        warn(f"{len(causes)} known point(s) are kept, but not used. {causes[0]}")
