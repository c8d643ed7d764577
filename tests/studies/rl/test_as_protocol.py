import functools
import sys

import numpy as np
import pytest
from support import SIGMAS, scenario

import nomaemu

SLOTS = 150
EVENTS = [
    {"kind": "leave", "slot": 40, "devices": ["0", "1"]},
    {"kind": "join", "slot": 42, "devices": ["0"]},
    {"kind": "fail", "slot": 90, "station": 0},
]
EVERYTHING = {
    "traffic": {"rate": 0.1, "ack_delay_slots": 2, "ack_loss": 0.2, "duty_cycle": 0.25},
    "radio__channels": 2,
    "groups": [{"count": 1, "algorithm": name} for name in ("backoff", "fixed")],
    "events": [*EVENTS, {"kind": "burst", "slot": 60}],
}
ALL_OPTIONS = {"listen": True, "draw": True, "power_levels_dbm": [0, 10]}
NOT_FIGURES = ("algorithm", "score", "no_score", "warnings", "measure")


def rule(actions):
    def act(observation):
        """Any entry that is off by one gives another action."""
        mixed = int(np.floor(observation * 97) @ np.arange(1, len(observation) + 1)) % 101
        return 1 + mixed % actions if mixed < 40 else 0

    return act


def play(study, function, **options):
    env, rewards = nomaemu.parallel_env(study, max_steps=SLOTS, **options), []
    observations, _ = env.reset()
    while env.agents:
        observations, earned, *_ = env.step({a: function(o) for a, o in observations.items()})
        rewards.append(list(earned.values()))
    return env, np.array(rewards)


def small(**settings):
    return scenario(devices__count=5, access={}, **settings)


def assert_same_figures(result, episode):
    figures = {name: value for name, value in episode.summary.items() if name not in NOT_FIGURES}
    assert figures["delivered"] > 10
    np.testing.assert_equal({name: result.summary[name] for name in figures}, figures)
    for table in ("delays", "timeline"):
        np.testing.assert_equal(getattr(result, table), getattr(episode, table))
    np.testing.assert_equal(
        {name: result.devices[name] for name in episode.devices}, episode.devices
    )


@pytest.mark.parametrize(
    ("settings", "options", "actions", "launch"),
    [
        ({}, {"draw": True}, 1, "inline"),
        ({"traffic": {"rate": 0.1, "max_attempts": 2, "queue_packets": 2}}, {}, 1, "inline"),
        ({"traffic": {"rate": 0.1, "acknowledged": False}}, {"listen": True}, 1, "inline"),
        ({"traffic": {"rate": 0.1, "ack_delay_slots": 3}, "events": EVENTS}, {}, 1, "inline"),
        (EVERYTHING, ALL_OPTIONS, 4, "inline"),
        (EVERYTHING, ALL_OPTIONS, 4, "processes"),
    ],
)
def test_a_run_gives_the_very_figures_of_the_episode(settings, options, actions, launch):
    study = small(run={"warmup_slots": 0, "evaluation_slots": SLOTS}, **settings)
    env, _ = play(study, rule(actions), **options)
    protocol = nomaemu.as_protocol(rule(actions), **options)
    assert_same_figures(nomaemu.run(study, policy=protocol, launch=launch), env.result())


def test_an_episodes_scenario_repeats_it_with_any_seed_and_beside_learners():
    study = small(traffic={"rate": 0.1}, groups=[{"count": 2, "algorithm": "concurrent-br"}])
    env = nomaemu.vector_env(study, 2, max_steps=SLOTS)
    observations, _ = env.reset(seed=20)
    for _ in range(SLOTS):
        observations = env.step(list(map(rule(1), observations)))[0]
    result = nomaemu.run(env.scenario(1), policy=nomaemu.as_protocol(rule(1)))
    assert_same_figures(result, env.result(1))


def test_a_saturated_run_has_the_episodes_figures_from_its_last_event_on():
    env, rewards = play(small(events=EVENTS), rule(1), draw=True)
    result = nomaemu.run(env.scenario(), policy=nomaemu.as_protocol(rule(1), draw=True))
    assert result.summary["measured_slots"] == [90, SLOTS]
    assert result.summary["delivered"] == rewards[90:].sum() > 0


def test_each_device_draws_for_itself_and_evenly():
    env = nomaemu.vector_env(small(), 2, draw=True)
    env.reset()
    draws = np.array([env.step([0] * 10)[0][:, -1] for _ in range(400)])
    assert env.observation_names[-1] == "draw"
    assert 0 <= draws.min() < draws.max() < 1
    assert abs(draws.mean() - 0.5) < SIGMAS / np.sqrt(12 * draws.size)
    assert np.abs(np.corrcoef(draws.T) - np.eye(10)).max() < SIGMAS / np.sqrt(len(draws))


@pytest.mark.slow
def test_a_function_travels_with_its_module_and_its_run_repeats(tmp_path, monkeypatch):
    source = "def act(chance, observation):\n    return observation[-1] < chance\n"
    (tmp_path / "my_network.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    function = functools.partial(__import__("my_network").act, 0.2)
    (tmp_path / "my_network.py").unlink()
    env, _ = play(small(), function, draw=True)
    protocol = nomaemu.as_protocol(function, draw=True)
    result = nomaemu.run(env.scenario(), policy=protocol, launch="processes", out=tmp_path / "run")
    assert_same_figures(result, env.result())
    del sys.modules["my_network"]
    assert_same_figures(nomaemu.run(tmp_path / "run", launch="processes"), env.result())


@pytest.mark.parametrize("action", [2, -1, 0.7, None, "send", [0, 1], (np.ones(1), None)])
def test_a_bad_action_is_named(action):
    with pytest.raises(nomaemu.RunError, match="an action is one whole number from 0 to 1"):
        nomaemu.run(small(), policy=nomaemu.as_protocol(lambda observation: action))


def test_what_cannot_be_adapted_is_refused():
    with pytest.raises(nomaemu.ScenarioError, match="needs a function"):
        nomaemu.as_protocol("model.zip")
    with pytest.raises(nomaemu.ScenarioError, match=r"only step = 'slot'.*nomaemu\.Policy"):
        nomaemu.as_protocol(rule(1), step="window")
