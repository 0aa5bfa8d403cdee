"""One chain from each library, as an array of draws for each parameter."""

import itertools

import numpy as np


def pyroda_call(engine, model, y, names):
    def call():
        parameters = engine.run(model, y).parameters
        return {name: parameters[name][0].numpy() for name in names}

    return call


def numpyro_call(model, y, names, warmup_steps, num_samples):
    """NUTS jitted whole. ``MCMC.run`` by itself would compile again at every call."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def run(seed, y):
        mcmc = MCMC(
            NUTS(model), num_warmup=warmup_steps, num_samples=num_samples, progress_bar=False
        )
        mcmc.run(jax.random.PRNGKey(seed), y)
        return {name: mcmc.get_samples()[name] for name in names}

    seeds, y = itertools.count(), jax.numpy.asarray(y)
    return lambda: {name: np.asarray(draws) for name, draws in run(next(seeds), y).items()}
