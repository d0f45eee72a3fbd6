"""C++ twins of the hot paths. `backends` is the one place that chooses."""
