"""Whether two random filters did the same job."""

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
