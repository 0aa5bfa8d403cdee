"""The time loop, and around it resuming, saving, progress and failures."""
