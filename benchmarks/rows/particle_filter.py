"""The bootstrap filter with few particles, where overheads count."""

from benchmarks import bootstrap

ROW = bootstrap.row(num_particles=1_000, num_steps=3_000)
