"""The bootstrap filter on the sin map; systematic resampling when the ESS falls below half."""

from functools import partial

import numpy as np

from benchmarks import sin_map
from benchmarks.agreement import check_equal_skill
from benchmarks.row import Contestant, Row, engine_options
from benchmarks.sin_map import AMPLITUDE

PROCESS_SCALE = 0.3


def prepare_pyroda(data, num_particles, device=None):
    import pyroda

    model, y = sin_map.scanned(data, PROCESS_SCALE, device)

    def call():
        x = pyroda.ParticleFilter(num_particles, **engine_options(device)).run(model, y)["x"]
        return {"mean": x.mean.cpu().numpy(), "variance": x.variance.cpu().numpy()}

    return call


def prepare_cuthbert(data, num_particles):
    import jax
    import jax.numpy as jnp
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    from benchmarks.cuthbert_driver import jitted_call

    def propagate(key, x, y_t):
        return AMPLITUDE * jnp.sin(x) + PROCESS_SCALE * jax.random.normal(key)

    inference = particle_filter.build_filter(
        init_sample=jax.random.normal,
        propagate_sample=propagate,
        log_potential=lambda previous, x, y_t: jax.scipy.stats.norm.logpdf(y_t, x),
        n_filter_particles=num_particles,
        resampling_fn=adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def moments(state):
        weights = jax.nn.softmax(state.log_weights)
        mean = weights @ state.particles
        return mean, weights @ (state.particles - mean) ** 2

    return jitted_call(inference, moments, data["y"])


def prepare_particles(data, num_particles):
    import particles
    from particles import collectors

    class SinMap(particles.FeynmanKac):
        """Plain NumPy, which is faster than its distribution objects."""

        def M0(self, count):
            return self.M(0, generator.normal(size=count))

        def M(self, t, x):
            return AMPLITUDE * np.sin(x) + PROCESS_SCALE * generator.normal(size=len(x))

        def logG(self, t, previous, x):
            return -0.5 * (data["y"][t] - x) ** 2

    generator = np.random.default_rng(1)

    def call():
        run = particles.SMC(SinMap(len(data["y"])), num_particles, collect=[collectors.Moments()])
        run.run()
        means, variances = zip(*[(m["mean"], m["var"]) for m in run.summaries.moments], strict=True)
        return {"mean": np.array(means), "variance": np.array(variances)}

    return call


def prepare_pyro(data, num_particles):
    import pyro
    import pyro.distributions as dist
    import torch

    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)

    class Model:
        def init(self, state):
            state["x"] = torch.randn(num_particles)

        def step(self, state, y_t):
            # Drawn outside Pyro, which spares it two densities that would cancel.
            state["x"] = dist.Normal(AMPLITUDE * state["x"].sin(), PROCESS_SCALE).sample()
            pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y_t)

    class Guide:
        def init(self, *args):
            pass

        step = init

    def call():
        run, moments = pyro.infer.SMCFilter(Model(), Guide(), num_particles, 0), []
        run.init()
        for y_t in torch.tensor(data["y"]):
            run.step(y_t)
            x, weights = run.state["x"], run.state._log_weights.softmax(0)
            moments.append([float(weights @ x), float(weights @ x.square())])
        mean, square = np.array(moments).T
        return {"mean": mean, "variance": square - mean**2}

    return call


def row(num_particles, num_steps):
    libraries = [
        ("pyroda", prepare_pyroda, None),
        ("cuthbert", prepare_cuthbert, "jax"),
        ("particles", prepare_particles, "particles"),
        ("Pyro SMCFilter", prepare_pyro, None),
    ]
    return Row(
        f"Particle filter, sin map, {num_particles:,} particles",
        num_steps,
        partial(sin_map.simulate, process_scale=PROCESS_SCALE),
        [
            Contestant(
                name, partial(own, num_particles=num_particles), env, portable=own is prepare_pyroda
            )
            for name, own, env in libraries
        ],
        check_equal_skill,
    )
