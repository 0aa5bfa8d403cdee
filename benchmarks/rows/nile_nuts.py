"""NUTS on the Nile model's two scales, with the levels integrated out.

Times are per effective draw of the worse parameter, warm-up included.
"""

from benchmarks import nile, sampling
from benchmarks.agreement import check_equal_posteriors, fewest_effective_draws
from benchmarks.row import Contestant, Row

WARMUP_STEPS, NUM_SAMPLES = 500, 1000


def prepare_pyroda(data):
    import pyroda

    counts = {"num_samples": NUM_SAMPLES, "warmup_steps": WARMUP_STEPS}
    engine = pyroda.MCMCSmoother(pyroda.NUTS, marginalize=pyroda.KalmanSmoother(), **counts)
    return sampling.pyroda_call(engine, *nile.scanned(data), nile.SCALES)


def prepare_numpyro(data):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        drift, noise = (numpyro.sample(name, dist.LogNormal(*nile.PRIOR)) for name in nile.SCALES)

        # A scalar filter, which is far faster than a library's general one.
        def step(belief, y_t):
            mean, variance = belief[0], belief[1] + drift**2
            residual, total = y_t - mean, variance + noise**2
            gain = variance / total
            return (mean + gain * residual, (1 - gain) * variance), (residual, total)

        residuals, totals = jax.lax.scan(step, (nile.START, nile.START_SCALE**2), y)[1]
        numpyro.factor("y", -0.5 * (jnp.log(totals) + residuals**2 / totals).sum())

    return sampling.numpyro_call(model, data["y"], nile.SCALES, WARMUP_STEPS, NUM_SAMPLES)


ROW = Row(
    title="NUTS, Nile",
    num_steps=100,
    make_data=nile.make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("NumPyro", prepare_numpyro, "numpyro"),
    ],
    check=check_equal_posteriors,
    unit="effective draw",
    repeats=11,
    work=fewest_effective_draws,
)
