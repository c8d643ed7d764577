import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from support import scenario

import nomaemu

EVENTS = [
    {"kind": "leave", "slot": 20, "count": 2},
    {"kind": "join", "slot": 30, "count": 2},
    {"kind": "fail", "slot": 45, "station": 0},
]
PACKETS = {"rate": 0.2, "ack_delay_slots": 2, "ack_loss": 0.1}
WINDOWS = {"step": "window", "window_slots": 20, "max_steps": 4, "reward": "shared"}


def small(group=None, **settings):
    groups = [{"count": 2, "algorithm": group}] if group else []
    return scenario(devices__count=5, base_stations__layout="grid", groups=groups, **settings)


def random_steps(env, count, seed=0):
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(count)]


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (small(), {"reward": "shared"}),
        (small("fixed", events=EVENTS), {"power_levels_dbm": [0, 10]}),
        (small("tree", traffic=PACKETS, events=EVENTS), {"listen": True, "draw": True}),
        (small("concurrent-br", traffic=PACKETS, radio__channels=2), {}),
        (small("backoff", events=EVENTS, radio__neighbours=1), {}),
        (small("fixed", events=EVENTS), WINDOWS),
    ],
)
def test_a_copy_gives_the_episodes_of_parallel_env_with_its_seed(study, options):
    options = {"max_steps": 60} | options
    many, one = nomaemu.vector_env(study, 2, **options), nomaemu.parallel_env(study, **options)
    agents = one.possible_agents
    own = slice(len(agents), None)
    many.action_space.seed(1)
    first = many.reset(seed=7)[0]
    for seed in (8, None):
        np.testing.assert_array_equal(first[own], list(one.reset(seed=seed)[0].values()))
        while one.agents:
            actions = many.action_space.sample()
            ours, theirs = (
                many.step(actions),
                one.step(dict(zip(agents, actions[own], strict=True))),
            )
            for array, by_agent in zip(ours[:4], theirs[:4], strict=True):
                assert np.array_equal(array[own], list(by_agent.values()))
            assert np.array_equal(many.state()[1], one.state())
        np.testing.assert_equal(many.result(1).summary, one.result().summary)
        assert many.scenario(1) == one.scenario()
        first = many.step(actions)[0]


def test_a_copy_stays_the_same_when_its_logs_fill_and_its_arrivals_run_out(monkeypatch):
    monkeypatch.setattr("nomaemu.emulator.loop.residents._SUPPLIED_PACKETS", 1)
    study = small(traffic={"rate": 0.9})
    study = scenario(study, devices__count=100, radio__channels=50, traffic__queue_packets=4)
    many, earned = nomaemu.vector_env(study, max_steps=800), 0
    many.reset()
    for _ in range(800):
        earned += many.step(1 + np.arange(100) // 2)[1].sum()
    summary = many.result().summary
    assert summary["load"] * 800 > 1 << 16
    assert earned == summary["delivered"] > 0


@pytest.mark.parametrize("options", [{"max_steps": 4}, WINDOWS])
def test_it_follows_gymnasiums_vector_interface(options):
    env = nomaemu.vector_env(small(), copies=3, **options)
    assert isinstance(env, VectorEnv)
    assert (env.num_envs, env.metadata["autoreset_mode"]) == (15, AutoresetMode.NEXT_STEP)
    recorded = RecordEpisodeStatistics(env)
    observations, infos = recorded.reset(seed=1)
    assert observations in env.observation_space
    assert observations[0] in env.single_observation_space
    assert (infos, env.np_random_seed) == ({}, 1)
    steps = random_steps(recorded, 9)
    assert [step[3].sum() for step in steps] == [0, 0, 0, 15, 0, 0, 0, 0, 15]
    assert not any(step[2].any() for step in steps)
    assert not steps[4][1].any()
    assert steps[8][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps[5:]))
    assert env.state() in env.state_space
    assert env.state()[0] in env.single_state_space
    assert not np.shares_memory(steps[0][0], steps[1][0])
    recorded.close()
    assert env.closed


def test_seeds_come_from_the_scenario_a_number_or_a_list():
    env = nomaemu.vector_env(small(seed=5), copies=2)
    seeds = []
    for seed in (None, np.int64(9), None, [9, 3], [None, 4]):
        env.reset(seed=seed)
        seeds.append([env.scenario(number).seed for number in range(2)])
    following = seeds[2]
    assert seeds == [[5, 6], [9, 10], following, [9, 3], [following[0], 4]]
    assert len({*following, 9, 10, 11}) == 5


@pytest.mark.parametrize("options", [{"max_steps": 60, "draw": True}, WINDOWS])
@pytest.mark.parametrize("done", [0, 2])
def test_a_pickle_goes_on_with_the_episode_and_then_goes_its_own_way(options, done):
    env = nomaemu.vector_env(small("backoff", traffic=PACKETS, events=EVENTS), 2, **options)
    env.reset(seed=1)
    random_steps(env, done)
    data = pickle.dumps(env)
    envs = [env, pickle.loads(data), pickle.loads(data), copy.deepcopy(env)]
    rests = [random_steps(each, options["max_steps"] - done + 1, seed=2)[:-1] for each in envs]
    for rest in rests[1:]:
        np.testing.assert_equal(rest, rests[0])
    assert len({each.scenario(number).seed for each in envs for number in range(2)}) == 8


def test_parallel_env_pickles_and_its_unseeded_copies_differ():
    env = nomaemu.parallel_env(small(traffic=PACKETS))
    data = pickle.dumps(env)
    copies = [pickle.loads(data) for _ in range(2)]
    for each in (env, *copies):
        each.reset()
    assert len({each.scenario().seed for each in (env, *copies)}) == 3
    sending = dict.fromkeys(env.agents, 1)
    for _ in range(30):
        env.step(sending)
    twin = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(twin.step(sending), last := env.step(sending))
    np.testing.assert_equal(twin.result().summary, env.result().summary)
    assert twin.state() in twin.state_space
    assert twin.state().tolist() == np.concatenate(list(last[0].values())).tolist()
    np.testing.assert_equal(twin.reset(seed=4), env.reset(seed=4))


@pytest.mark.slow
def test_a_pickle_goes_on_in_another_process():
    env = nomaemu.vector_env(small(traffic=PACKETS), 2)
    env.reset()
    random_steps(env, 30)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).step([1] * 10)[0].tolist())"
    output = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(env))
    assert output.decode().strip() == str(env.step([1] * 10)[0].tolist())


def test_mistakes_are_named_and_the_episode_goes_on():
    env = nomaemu.vector_env(small(), copies=2, max_steps=1)
    for call in (env.state, env.result, lambda: env.step([0] * 10)):
        with pytest.raises(nomaemu.ScenarioError, match="Call reset"):
            call()
    env.reset()
    mistakes = [
        *((env.step, {"actions": [bad] * 10}, "from 0 to 1") for bad in (2, -1, 0.5, np.nan, "a")),
        *((env.step, {"actions": bad}, "10 environments") for bad in (1, [1] * 5, {}, [[1], 0])),
        (env.reset, {"seed": -1}, "seed = -1"),
        (env.reset, {"seed": "1"}, "seed = '1'"),
        (env.reset, {"seed": [1] * 10}, "10 entries for 2 copies"),
        (env.reset, {"options": {"reset_mask": np.arange(10) < 5}}, "Reset them all"),
        (env.result, {"copy": 2}, "from 0 to 1"),
    ]
    for options, words in (
        ({"copies": 0}, "copies = 0"),
        ({"copies": 10**6}, "the limit"),
        ({"max_steps": 10**15}, "max_steps = 1,000,000,000,000,000"),
        ({"listen": "no"}, "use True or False"),
        ({"power_levels_dbm": 10}, "as a list"),
        ({"power_levels_dbm": [99]}, "radio.tx_power_dbm"),
        ({"step": "window", "draw": True}, "draw has no meaning"),
    ):
        mistakes.append((nomaemu.vector_env, {"scenario": "quickstart"} | options, words))
    for call, arguments, words in mistakes:
        with pytest.raises(nomaemu.ScenarioError, match=words):
            call(**arguments)
    assert env.step(np.ones((2, 5), bool))[3].all()
