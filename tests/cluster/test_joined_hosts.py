"""Jobs on several hosts share a study, in namespaces with no way out."""

import json

import pytest

from cluster.hosts import can_isolate, isolated


@pytest.mark.timeout(600)
@pytest.mark.skipif(not can_isolate("ss"), reason="needs root, namespaces and iproute2")
def test_six_jobs_share_a_study_though_one_is_late_and_two_are_killed(tmp_path):
    seen = isolated("six_jobs.py", tmp_path)
    stored = seen["stored"]
    assert [trial["id"] for trial in stored] == list(range(16))
    assert stored[:5] == seen["stored before"] and len({trial["metrics"]["host"] for trial in stored[:5]}) == 5
    assert "f" in {trial["metrics"]["host"] for trial in stored}
    assert len(set(seen["drivers"])) == 2

    answer = json.dumps([16, min(trial["value"] for trial in stored), "budget", stored[0]["folder"]]) + "\n"
    assert seen["exits"] == [0] * 4 and seen["outputs"] == [answer] * 4
    assert seen["after the end"] == [answer, True]
    assert "cannot join" in seen["another space"] and "the parameter x[0]" in seen["another space"]

    assert seen["mode"] == 0o600 and not seen["token in the store"] and seen["token after the end"] is None
    assert "InvalidAuthToken" in seen["wrong token"]
    assert seen["listening without join"] == ["127.0.0.1"]
    assert seen["attempts to leave"] == 0
    assert seen["processes"] == [] and seen["folders"] == 0
