"""Runs a cuthbert filter as one jitted scan in float64."""

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def jitted_call(inference, moments, observations):
    """Keeps only ``moments(state)`` per step, as pyroda does.

    ``cuthbert.filter`` would stack every step's particles, which costs time and memory.
    """

    def advance(state, row):
        observation, key = row
        state = inference.filter_combine(state, inference.filter_prepare(observation, key=key))
        return state, moments(state)

    @jax.jit
    def run(key, observations):
        keys = jax.random.split(key, len(observations) + 1)
        state = inference.init_prepare(key=keys[0])._replace(model_inputs=observations[0])
        state, (mean, variance) = jax.lax.scan(advance, state, (observations, keys[1:]))
        return {
            "mean": mean,
            "variance": variance,
            "log_likelihood": state.log_normalizing_constant,
        }

    key, observations = jax.random.key(0), jax.numpy.asarray(observations)
    return lambda: {name: np.asarray(value) for name, value in run(key, observations).items()}
