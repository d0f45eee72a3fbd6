"""The signal model, and simulating it: fading, noise and impairments."""
