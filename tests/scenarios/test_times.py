import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenario

import nomaemu
from nomaemu.scenarios.plan import make_plan
from nomaemu.scenarios.times import parse_time, time_setting


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("15min", 900), ("36H", 129_600), ("7 days", 604_800), ("1h 30min", 5400)],
)
def test_any_time_may_have_a_unit(text, seconds):
    study = scenario(
        "mesh-m4", traffic__interval_s=[text] * 144, run__duration_s=text, run__slot_seconds="5ms"
    )
    assert study.traffic.interval_s[0] == study.run.duration_s == seconds
    assert make_plan(study).timing.evaluation_slots == 200 * seconds


@pytest.mark.parametrize("text", ["15m", "soon", "", "-1s", "15", "1h and a bit"])
def test_a_doubtful_time_is_refused(text):
    with pytest.raises(nomaemu.ScenarioError, match='such as "90s", "15min"'):
        scenario(run__duration_s=text)


@given(st.integers(1, 10**9))
def test_a_time_in_advice_reads_back(seconds):
    assert parse_time(time_setting(seconds).strip('"')) == seconds


def test_a_span_is_given_in_one_unit_and_an_override_replaces_the_other():
    both = scenario(run={"duration_s": 1, "evaluation_slots": 5})
    with pytest.raises(nomaemu.ScenarioError, match="and only one"):
        make_plan(both)
    assert scenario(both, run__duration_s=2).run.evaluation_slots is None


@pytest.mark.parametrize("settings", [{"run__duration_s": "1ms"}, {"run__timeline_s": "1ms"}])
def test_a_time_shorter_than_a_slot_is_refused(settings):
    with pytest.raises(nomaemu.ScenarioError, match="slot"):
        make_plan(scenario("sensors", **settings))
