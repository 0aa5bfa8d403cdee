"""Twin experiments with published scores, one file for each."""
