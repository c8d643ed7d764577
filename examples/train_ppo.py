"""Trains one protocol for all devices with PPO, then runs it beside `backoff`.

pip install '.[rl]' stable-baselines3
python examples/train_ppo.py [ROUNDS]
"""

import sys
import warnings

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import nomaemu

NETWORK = nomaemu.build_scenario(
    devices={"count": 16},
    base_stations={"count": 1},
    radio={"receiver": "collision"},
    traffic={"rate": 0.018},
    run={"warmup_slots": 0, "evaluation_slots": 10_000},
)
COPIES, ROUND_STEPS, SEEDS = 32, 128, range(1000, 1005)
RIVALS = "backoff", "pseudo-bayesian"


def features(observation):
    """The network's inputs, each of about size 1. It has no use for `age` or `slot`."""
    ready, queue, outcome, failures, _, _, _, decoded, collided = observation.T[:9]
    return np.array([ready, np.log1p(queue), outcome, np.log1p(failures), decoded, collided]).T


class ForBaselines(VecEnv):
    """Stable-Baselines3 has a vector interface of its own, which resets within the last step."""

    def __init__(self, env):
        self.env = env
        inputs = spaces.Box(-np.inf, np.inf, (6,))
        super().__init__(env.num_envs, inputs, env.single_action_space)

    def reset(self):
        return features(self.env.reset()[0])

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        observations, rewards, _, ended, _ = self.env.step(self.actions)
        inputs, infos = features(observations), [{}] * self.num_envs
        if ended.all():
            infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in inputs]
            inputs = self.reset()
        return inputs, rewards, ended, infos

    def close(self):
        self.env.close()

    def get_attr(self, name, indices=None):
        return [getattr(self.env, name)] * self.num_envs

    def env_is_wrapped(self, wrapper, indices=None):
        return [False] * self.num_envs

    set_attr = env_method = None  # PPO calls neither.


def train(rounds):
    """Returns the policy's layers as arrays, so that no device has to load PyTorch."""
    torch.set_num_threads(1)
    env = nomaemu.vector_env(NETWORK, COPIES, reward="shared", listen=True)
    model = PPO(
        "MlpPolicy",
        ForBaselines(env),
        n_steps=ROUND_STEPS,
        batch_size=4096,
        n_epochs=3,
        gamma=0.9,
        learning_rate=1e-3,
        policy_kwargs={"net_arch": [32, 32]},
        seed=0,
        device="cpu",
    )
    for done in range(1, rounds + 1):
        model.learn(ROUND_STEPS * env.num_envs, reset_num_timesteps=False)
        if done % 10 == 0:
            throughput = model.rollout_buffer.rewards.mean() * len(env.possible_agents)
            print(f"round {done} of {rounds}: {throughput:.3f} packets a slot", flush=True)
    env.close()
    layers = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
    return [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]


def as_function(layers):
    def act(observation):
        """It sends with the policy's chance, by the device's own draw."""
        values = features(observation)
        for weights, bias in layers[:-1]:
            values = np.tanh(weights @ values + bias)
        silent, sending = layers[-1][0] @ values + layers[-1][1]
        return observation[-1] < 1 / (1 + np.exp(silent - sending))

    return act


def compare(protocol, seeds):
    """On networks that the training never saw. The first has a process for each node."""
    warnings.filterwarnings("ignore", ".*error bars are too small")  # None of them is shown.
    print(f"{'':<16}{'throughput':>12}{'delivered':>12}{'delay, slots':>14}")
    for name, algorithm in (("PPO", protocol), *((name, name) for name in RIVALS)):
        figures = []
        for seed in seeds:
            scenario = nomaemu.load_scenario(NETWORK, {"seed": seed, "access.algorithm": algorithm})
            launch = "processes" if seed == seeds[0] else "inline"
            summary = nomaemu.run(scenario, launch=launch).summary
            figures.append(
                [summary[k] for k in ("throughput", "delivery_ratio", "mean_delay_slots")]
            )
        throughput, delivered, delay = np.mean(figures, axis=0)
        print(f"{name:<16}{throughput:>12.3f}{delivered:>12.3f}{delay:>14.1f}")


if __name__ == "__main__":
    ROUNDS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    trained = nomaemu.as_protocol(as_function(train(ROUNDS)), listen=True, draw=True)
    compare(trained, SEEDS)
