"""The default method with one piece taken out at a time. Finished runs are kept, as for auto.py."""

import argparse
from unittest import mock

import numpy as np
from auto import EXPERIMENTS, runs_of, source_tag

from lipray.methods.auto import axes, region, restarts, search, twin
from lipray.models import gp_local

D2, D5, NOISY = (EXPERIMENTS[name]._replace(peers=(), instances=5) for name in ("d2", "d5", "noisy"))
TUNING, DESIGN = (EXPERIMENTS[name]._replace(peers=()) for name in ("tuning", "design"))
HIDDEN = EXPERIMENTS["hidden"]._replace(peers=(), instances=1, budget=500)


def fixed(owner: type, name: str, value: object):
    """Holds an attribute at one value, whatever is assigned to it."""
    return mock.patch.object(owner, name, property(lambda self: value, lambda self, new: None), create=True)


WITHOUT = {
    "axis search": (fixed(axes.AxisSearch, "active", False), [D2, D5]),
    "learned shape": (mock.patch.object(region.Region, "stretched", lambda self, *_: self), [D2, D5]),
    "growing kernel": (mock.patch.object(gp_local, "_HIGHEST", gp_local._HIGHEST._replace(growth=0.0)), [D2, D5]),
    "survey's turns": (fixed(search.AutoSearch, "_survey_turns", 0), [D2, D5, TUNING]),
    "hops": (fixed(restarts.Restarts, "_hop", False), [D2, D5]),
    "descents": (mock.patch.object(restarts.Restarts, "ask", lambda *_: None), [D2, TUNING, DESIGN]),
    "noise test": (mock.patch.object(twin.Twin, "is_due", lambda self: False), [NOISY]),
    "subspace": (fixed(search.Reduction, "active", False), [HIDDEN]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tag", default=source_tag(), help="reuse the runs that were kept under this tag")
    tag = parser.parse_args().tag
    for piece, (patch, experiments) in WITHOUT.items():
        for experiment in experiments:
            whole = runs_of(experiment, tag)
            with patch:
                cut = runs_of(experiment, f"{tag} without {piece}")
            pairs = list(zip(whole, cut, strict=True))
            line = f"without {piece}, on {experiment.problems}: worse in {sum(b.regret > a.regret for a, b in pairs)}"
            line += f" and better in {sum(b.regret < a.regret for a, b in pairs)} of {len(pairs)} runs"
            if experiment is not TUNING:
                changes = np.array([b.score - a.score for a, b in pairs])
                line += f"; score {changes.mean():+.3f} ± {changes.std(ddof=1) / np.sqrt(len(changes)):.3f}"
            print(line, flush=True)
