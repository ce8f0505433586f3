from functools import partial
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from turnwire.engine.wheel import Wheel

NAMES = st.sampled_from("abcd")
STEPS = st.one_of(
    st.tuples(st.just("set"), NAMES, st.integers(-8, 40)),
    st.tuples(st.just("cancel"), NAMES),
    st.tuples(st.just("tick"), st.integers(4, 20)),
)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000, monotonic=lambda: clock.now)
    monkeypatch.setattr("turnwire.engine.wheel.time", clock)
    return clock


@settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(STEPS, max_size=30))
def test_an_alarm_goes_off_once_never_early_and_at_most_a_tick_late(clock, steps):
    wheel, pending = Wheel(4), {}

    def ring(name, now):
        rung.append((name, now))

    alarms = {name: partial(ring, name) for name in "abcd"}
    for step in [*steps, ("tick", 50)]:
        match step:
            case "set", name, seconds:
                wheel.set(alarms[name], at := clock.now + seconds)
                pending[name] = min(at, pending.get(name, at))
            case "cancel", name:
                wheel.cancel(alarms[name])
                pending.pop(name, None)
            case "tick", seconds:
                clock.now, rung = clock.now + seconds, []
                wheel.tick()
                assert all(pending.pop(name) <= now == clock.now for name, now in rung)
                assert all(at > clock.now - 4 for at in pending.values())
    assert not pending


def test_an_alarm_that_sets_itself_again_waits_for_the_next_tick(clock):
    wheel, rung = Wheel(1), []

    def again(now):
        rung.append(now)
        wheel.set(again, 0)

    wheel.set(again, 0)
    for clock.now in 1001, 1001, 1005:
        wheel.tick()

    assert rung == [1001, 1005]


def test_an_alarm_that_fails_is_logged_and_stops_no_other(clock, caplog):
    wheel, rung = Wheel(1), []
    wheel.set(lambda now: 1 / 0, 1000)
    wheel.set(rung.append, 1001)

    clock.now = 1001
    wheel.tick()

    assert rung == [1001]
    assert "ZeroDivisionError" in caplog.text
