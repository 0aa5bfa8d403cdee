"""The bootstrap filter with many particles, where arithmetic counts."""

from benchmarks import bootstrap

ROW = bootstrap.row(num_particles=100_000, num_steps=300)
