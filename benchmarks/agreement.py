"""Whether two random methods did the same job."""

import numpy as np

from benchmarks.row import Arrays

NUM_BATCHES = 10
# Student's t with 9 degrees of freedom passes this once in 5,000 times.
MAX_STANDARD_ERRORS = 6.0


def check_equal_skill(data: Arrays, ours: Arrays, theirs: Arrays) -> None:
    """Compares error against ``data["truth"]`` and spread, after a fifth of the run."""
    burn_in = len(data["truth"]) // 5
    scores = {
        "squared error": lambda answer: (answer["mean"] - data["truth"]) ** 2,
        "variance": lambda answer: answer["variance"],
    }
    for name, score in scores.items():
        our_score, their_score = score(ours)[burn_in:], score(theirs)[burn_in:]
        # Long batches are nearly independent, though neighbouring steps are not.
        batches = np.array_split(our_score - their_score, NUM_BATCHES)
        differences = np.array([batch.mean() for batch in batches])
        standard_error = differences.std(ddof=1) / np.sqrt(NUM_BATCHES)
        # The cap keeps a filter that lost track from passing on its own large standard error.
        allowed = min(MAX_STANDARD_ERRORS * standard_error, 0.25 * their_score.mean())
        assert abs(differences.mean()) <= allowed, (
            f"Mean {name}: {our_score.mean():.4g} against {their_score.mean():.4g}."
        )


def effective_size(chain: np.ndarray) -> float:
    """By Geyer's initial monotone sequence. Every library's draws are judged by this one."""
    count = len(chain)
    if np.ptp(chain) == 0:
        return 1.0
    power = np.abs(np.fft.rfft(chain - chain.mean(), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[: count - count % 2]
    pairs = np.minimum.accumulate((covariances / covariances[0]).reshape(-1, 2).sum(1))
    # The floor on the autocorrelation time keeps an alternating chain's size finite.
    return count / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(count))


def fewest_effective_draws(answer: Arrays) -> float:
    return min(map(effective_size, answer.values()))


def check_equal_posteriors(data: Arrays, ours: Arrays, theirs: Arrays) -> None:
    """Compares the mean and the variance of each parameter's chain, within Monte Carlo error."""
    for name, reference in theirs.items():
        chains = ours[name], reference
        squares = tuple((chain - chain.mean()) ** 2 for chain in chains)
        for moment, pair in {"mean": chains, "variance": squares}.items():
            error = np.sqrt(sum(own.var() / effective_size(own) for own in pair))
            # The cap keeps a chain that wanders from passing on its own large standard error.
            allowed = min(MAX_STANDARD_ERRORS * error, 1.5 * pair[1].std())
            assert abs(pair[0].mean() - pair[1].mean()) <= allowed, (
                f"The {moment} of {name}: {pair[0].mean():.4g} against {pair[1].mean():.4g}."
            )
