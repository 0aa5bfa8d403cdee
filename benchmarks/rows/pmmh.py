"""Particle marginal Metropolis-Hastings on the Nile model's two scales.

Both sides run as many bootstrap filters, with systematic resampling when the ESS falls below half.
pyroda tunes its proposal in warm-up, and the loop is handed a good one.
"""

import math

import numpy as np

from benchmarks import nile, sampling
from benchmarks.agreement import check_equal_posteriors
from benchmarks.row import Contestant, Row

NUM_PARTICLES, WARMUP_STEPS, NUM_SAMPLES = 200, 500, 1500
PROPOSAL_SCALES = np.array([0.45, 0.13])  # for the logarithms


def prepare_pyroda(data):
    import pyroda

    counts = {"num_samples": NUM_SAMPLES, "warmup_steps": WARMUP_STEPS}
    inner = pyroda.ParticleFilter(NUM_PARTICLES)
    engine = pyroda.MCMCSmoother(pyroda.RandomWalk, marginalize=inner, **counts)
    return sampling.pyroda_call(engine, *nile.scanned(data), nile.SCALES)


def prepare_numpy(data):
    generator, y = np.random.default_rng(0), data["y"].tolist()
    comb = np.arange(NUM_PARTICLES) / NUM_PARTICLES

    def log_density(logs):
        drift, noise = np.exp(logs)
        # In these units a weight is exp(-residual²), which saves a pass over the particles.
        unit = float(noise) * math.sqrt(2)
        x = generator.normal(nile.START / unit, nile.START_SCALE / unit, NUM_PARTICLES)
        moves = generator.normal(0.0, drift / unit, (len(y), NUM_PARTICLES))
        total = -len(y) * logs[1] - (((logs - nile.PRIOR[0]) / nile.PRIOR[1]) ** 2).sum() / 2
        weights = even = np.full(NUM_PARTICLES, 1 / NUM_PARTICLES)
        for y_t, move in zip(y, moves, strict=True):
            x += move
            residuals = x - y_t / unit
            weights = weights * np.exp(-residuals * residuals)
            mass = weights.dot(even) * NUM_PARTICLES
            if mass < 1e-300:
                return -math.inf
            total += math.log(mass)
            weights /= mass
            if weights.dot(weights) > 2 / NUM_PARTICLES:
                teeth = comb + generator.random() / NUM_PARTICLES
                x, weights = x.take(weights.cumsum().searchsorted(teeth), mode="clip"), even
        return total

    def call():
        logs, chain = np.full(2, nile.PRIOR[0]), []
        current = log_density(logs)
        for _ in range(WARMUP_STEPS + NUM_SAMPLES):
            proposal = logs + PROPOSAL_SCALES * generator.normal(size=2)
            proposed = log_density(proposal)
            if proposed > current - generator.exponential():
                logs, current = proposal, proposed
            chain.append(logs)
        return dict(zip(nile.SCALES, np.exp(chain[WARMUP_STEPS:]).T, strict=True))

    return call


ROW = Row(
    title=f"PMMH, Nile, {NUM_PARTICLES} particles, {WARMUP_STEPS + NUM_SAMPLES:,} iterations",
    num_steps=100,
    make_data=nile.make_data,
    contestants=[Contestant("pyroda", prepare_pyroda), Contestant("NumPy loop", prepare_numpy)],
    check=check_equal_posteriors,
    repeats=3,
)
