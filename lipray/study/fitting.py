"""What a fit's options must agree with: each other, the store, and known results."""

from pathlib import Path
from typing import Any

from lipray.errors import StoreError
from lipray.results.fitted import launched_curves
from lipray.results.result import Result, summary_of
from lipray.results.trial import has_result
from lipray.study.ledger import Ledger
from lipray.study.settings import Settings


def refuse_other_fit(settings: Settings, ledger: Ledger, path: Path | None, prior: Any) -> None:
    """Residuals and values mean nothing under other data, and values nothing under another loss."""
    if settings.loss != "linear" and any(curve["weight"] != 1 for curve in launched_curves(settings.launch)):
        raise ValueError(
            f"loss={settings.loss!r} judges each residual by its sigma, which a case's weight would distort. "
            "Drop the weights, and give each case its own sigma."
        )
    if any(map(has_result, ledger.trials)):
        stored = ledger.settings
        refusal = f"{path} holds another study, and is untouched:"
        if changed := _changed(stored, settings):
            raise StoreError(f"{refusal} it has other values in {changed}. Use a new store, with its answer as x0.")
        if stored.loss != settings.loss:
            raise StoreError(
                f"{refusal}\n  loss: {stored.loss!r} stored, {settings.loss!r} now\nUse a new store. Its trials count "
                f"there too, with prior=lipray.load({str(path)!r}), or --prior on the command line."
            )
    if settings.residuals and isinstance(prior, Result) and (changed := _changed(summary_of(prior).settings, settings)):
        raise ValueError(f"prior has other values in {changed}, so its results do not hold here. Pass its x as x0.")


def _changed(one: Settings, other: Settings) -> str:
    def numbers(settings: Settings, name: str) -> Any:
        return (stored := getattr(settings, name)) and stored["numbers"]

    return " and ".join(name for name in ("data", "on", "sigma") if numbers(one, name) != numbers(other, name))
