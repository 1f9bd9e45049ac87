"""The number in a running trial's report."""

from collections.abc import Mapping, Sequence
from typing import Any


def reported_value(report: Any, goals: Sequence[str]) -> Any:
    """A report may be a dict, as a result may. Its other entries are not kept."""
    if not isinstance(report, Mapping):
        return report
    keys = [*goals[:1], "value"]
    for key in keys:
        if key in report:
            return report[key]
    raise TypeError(f'A report is one number, or a dict with the key "{keys[0]}". This one has {list(report)}.')
