"""What users rely on for good. A name may be added here, but never removed; the same goes for a stored format."""

import importlib
import sqlite3
from pathlib import Path

import pytest

import lipray

EXPORTS = {
    "lipray": "Choice Float Infeasible Int LiprayWarning Pruned Result StoreError Study Trial Waiting __version__ "
    "current_trial fit_bound least_squares load maximize methods minimize optimize",
    "lipray.methods": "Auto CGP CGPAdaptive CGPHybrid CGPTrustRegion Random SequOOL SequOOLAdaptive SequOOLSubspace "
    "BarredResult Domain Findings Method NAMES Outcome Problem Proposal Search TrustRegion",
    "lipray.report": "write_report",
    "lipray.integrations.ray": "connection with_modules",
    "lipray.integrations.optuna": "LipraySampler prior_from",
    "lipray.integrations.scipy": "lipray_method",
    "lipray.integrations.tune": "LipraySearch",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_the_exported_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(EXPORTS[name].split())
    assert all(hasattr(module, attribute) for attribute in module.__all__)


def test_a_store_of_format_1_opens_whole_and_goes_on(tmp_path):
    db = sqlite3.connect(store := tmp_path / "old.db")
    db.executescript((Path(__file__).parent / "stores" / "format-1.sql").read_text())
    db.close()
    result = lipray.load(store)
    statuses = ["ok", "infeasible", "failed", "cancelled", "infeasible", "ok", "pending", "pending"]
    assert [trial.status for trial in result.trials] == statuses
    assert (result.x, result.fun, result.best_trial.metrics) == ({"rate": 0.25, "n": 3, "kind": "a"}, 2.5, {"size": 3})
    assert result.trials[0].prior and result.trials[0].x["kind"] is True
    with lipray.Study.open(store) as study:
        for trial in [*study.pending, study.ask()]:
            study.tell(trial, {"value": 0, "size": 1})
        assert (study.result().stop_reason, study.result().trials[:6]) == ("budget", result.trials[:6])
