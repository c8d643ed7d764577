"""One round of the controller's work with the same models, one at a time and without a graph.

It runs the controller's own step functions, and still climbs all the starts of a model at once.
"""

import time

import numpy as np

from nomaemu.controller import icnn
from nomaemu.controller.backend import tf


def eager_round_seconds(options, inputs):
    rng, gamma = np.random.default_rng(1), options["elu_gamma"]
    x = rng.uniform(-1, 1, (500, inputs)).astype(np.float32)
    y = 1 - np.square(x).sum(axis=1)
    start = time.perf_counter()
    models = []
    for _ in range(options["ensemble_size"]):
        drawn = icnn.initial_weights(inputs, options | {"ensemble_size": 1}, rng.bit_generator)
        weights = {name: tf.constant(value) for name, value in drawn.items()}
        moments = {name: (tf.zeros_like(w), tf.zeros_like(w)) for name, w in weights.items()}
        for step in range(options["train_steps"]):
            picks = rng.integers(len(y), size=(1, icnn.BATCH))
            batch = tf.constant(x[picks]), tf.constant(y[picks])
            weights, moments = icnn.train_step(weights, moments, *batch, float(step), 0.01, gamma)
        models.append(weights)
    points = tf.constant(x[: options["samples_per_round"]])
    moments = tf.zeros_like(points), tf.zeros_like(points)
    for step in range(options["climb_steps"]):
        with tf.GradientTape() as tape:
            tape.watch(points)
            outputs = zip(*(icnn.forward(w, points[None], gamma) for w in models), strict=True)
            mean, variance = icnn.mixture(*(tf.concat(parts, 0) for parts in outputs))
            bound = tf.reduce_sum(mean + tf.sqrt(variance))
        moments, direction = icnn.adam(moments, tape.gradient(bound, points), float(step))
        points = tf.clip_by_value(points + 0.1 * direction, -1, 1)
    return time.perf_counter() - start
