import sys

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from support import ROOT, SIGMAS, assert_rates, fixed, network, scenario

import nomaemu

BUSY = {
    "devices__count": 6,
    "traffic": {"rate": 0.2, "ack_delay_slots": 2, "ack_loss": 0.1},
    "radio__channels": 2,
    "groups": [{"count": 2, "algorithm": "backoff"}, {"count": 1, "tx_power_dbm": 20}],
    "events": [{"kind": "leave", "slot": 40, "count": 2}, {"kind": "burst", "slot": 60}],
}
MODES = [{"power_levels_dbm": [0, 10]}, {"step": "window", "window_slots": 30, "reward": "shared"}]


def episode(env, seed, choose):
    steps = [env.reset(seed=seed)[0]]
    while env.agents:
        steps.append(env.step({agent: choose(agent) for agent in env.agents})[:2])
    return steps


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("settings", [{}, BUSY])
def test_pettingzoos_api_test_passes(settings, mode):
    parallel_api_test(nomaemu.parallel_env(scenario(**settings), max_steps=80, **mode), 100)


@pytest.mark.parametrize("mode", MODES)
def test_one_seed_gives_one_whole_episode(mode):
    def play(seed):
        env = nomaemu.parallel_env(scenario(**BUSY), max_steps=100, **mode)
        for agent in env.possible_agents:
            env.action_space(agent).seed(7)
        assert len(env.possible_agents) == 4
        return episode(env, seed, lambda agent: env.action_space(agent).sample())

    first = play(3)
    assert len(first) == 101
    np.testing.assert_equal(first, play(3))
    assert str(first) != str(play(4))


def test_an_agent_that_sends_with_a_fixed_p_gets_the_rates_of_fixed():
    rng, slots, tested = np.random.default_rng(1), 8000, scenario(devices__count=4, **fixed(0.3, 1))
    exact, env = nomaemu.solve(tested, 0.3), nomaemu.parallel_env(tested, max_steps=slots)
    steps = episode(env, tested.seed, lambda agent: rng.random() < 0.3)
    earned, chance = (
        np.mean([list(step[1].values()) for step in steps[1:]], axis=0),
        exact.devices["throughput"],
    )
    assert (np.abs(earned - chance) < SIGMAS * np.sqrt(chance * (1 - chance) / slots)).all()
    assert env.result().devices["throughput"] == pytest.approx(earned)
    assert_rates(env.result(), exact.rate)

    env = nomaemu.parallel_env(tested, step="window", window_slots=100_000, max_steps=1)
    (_, (_, rewards)) = episode(env, tested.seed, lambda agent: 0.3)
    assert list(rewards.values()) == pytest.approx(env.result().rate)
    assert_rates(env.result(), exact.rate)


def test_an_agent_sees_its_queue_and_its_outcome_only_when_a_device_would():
    tables = {
        "traffic": {"rate": 0, "ack_delay_slots": 1},
        "events": [{"kind": "burst", "slot": 1, "packets": 2}],
    }
    env = nomaemu.parallel_env(
        network([(9, 0)], radio={"receiver": "collision"}, **tables), max_steps=5
    )
    steps = episode(env, 1, lambda agent: 1)
    views = [steps[0]["0"][:3].tolist(), *(views["0"][:3].tolist() for views, _ in steps[1:])]
    assert env.observation_names[:3] == ("ready", "queue", "outcome")
    assert views == [[0, 0, 0], [1, 2, 0], [0, 2, 0], [1, 1, 1], [0, 1, 0], [0, 0, 1]]


def test_mistakes_are_named():
    with pytest.raises(nomaemu.ScenarioError, match="step = 'frame'"):
        nomaemu.parallel_env("quickstart", step="frame")
    env = nomaemu.parallel_env("quickstart")
    with pytest.raises(nomaemu.ScenarioError, match="reset"):
        env.step({})
    env.reset()
    for actions, words in (
        ({}, "has none"),
        (dict.fromkeys(env.agents, 2), "from 0 to 1"),
        (dict.fromkeys(env.agents, 0.7), "whole number"),
        (np.zeros(16), "give a dictionary"),
    ):
        with pytest.raises(nomaemu.ScenarioError, match=words):
            env.step(actions)
    for seed in ("one", 1.5, np.nan):
        with pytest.raises(nomaemu.ScenarioError, match=f"seed = {seed!r}"):
            env.reset(seed=seed)


def test_it_is_still_found_where_it_was_released():
    from nomaemu.studies.environment import parallel_env

    assert parallel_env is nomaemu.parallel_env


@pytest.mark.parametrize("step", ["slot", "window"])
@pytest.mark.parametrize("action", [-1, np.nan, np.inf, None, "send", [0, 1]])
def test_one_bad_action_is_refused_and_the_episode_goes_on(step, action):
    env = nomaemu.parallel_env(scenario(devices__count=3), step=step, max_steps=1)
    env.reset()
    silence = dict.fromkeys(env.agents, 0)
    with pytest.raises(
        nomaemu.ScenarioError, match=r"one (whole )?number (from 0 to 1|for each agent)"
    ):
        env.step(silence | {env.agents[1]: action})
    assert all(env.step(silence)[3].values())


@pytest.mark.slow
def test_the_trained_example_beats_its_untrained_start(start):
    training = start(ROOT / "examples/train_policy.py", 2, program=[sys.executable])
    assert training.finish(200) == 0
    scores = dict(line.rsplit(maxsplit=1) for line in training.output.splitlines()[-4:])
    assert float(scores["trained"]) > float(scores["untrained"]) + 0.1


@pytest.mark.parametrize(("step", "action", "slots"), [("slot", 1, 1), ("window", [0.2], 50)])
def test_the_result_covers_the_whole_episode_so_far_and_asking_changes_nothing(step, action, slots):
    events = [{"kind": "leave", "count": 2, "slot": 30}, {"kind": "fail", "station": 0, "slot": 70}]
    study = scenario(traffic={"arrivals": "periodic", "rate": 0.1}, events=events)
    ends = []
    for asks in (True, False):
        window = {"window_slots": slots} if step == "window" else {}
        env = nomaemu.parallel_env(study, step=step, max_steps=200 // slots, **window)
        env.reset(seed=1)
        for done in range(1, 200 // slots + 1):
            env.step(dict.fromkeys(env.agents, action))
            if asks and done * slots in (17, 50, 100):
                result = env.result()
                assert result.summary["measured_slots"] == [0, done * slots]
                assert result.timeline["offered"].sum() == result.summary["offered"]
        ends.append(env.result().summary)
    assert ends[0] == ends[1]
    assert (ends[0]["measured_slots"], ends[0]["offered"]) == ([0, 200], 14 * 20 + 2 * 3)
