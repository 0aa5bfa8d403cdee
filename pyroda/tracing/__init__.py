"""Records torch calls as a graph. It knows nothing of Pyro or of time."""
