import pytest

import lipray


@pytest.mark.parametrize(("key", "options"), [("value", {}), ("loss", {"goals": {"loss": "minimize"}})])
def test_a_report_may_be_the_dict_that_a_result_is(key, options):
    def train(x):
        lipray.current_trial().report({"accuracy": 0.9, key: 3.0}, step=5)
        return {key: 2.0}

    assert lipray.minimize(train, [(0, 1)], budget=1, **options).trials[0].curve == [(5, 3.0)]
    study = lipray.Study([(0, 1)], budget=1, **options)
    study.report(trial := study.ask(), {key: 3.0})
    with pytest.raises(TypeError, match=rf"""the key "{key}". This one has \['accuracy'\]"""):
        study.report(trial, {"accuracy": 0.9})
    assert study.pending[0].curve == [(0, 3.0)]
