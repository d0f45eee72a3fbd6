"""Fading, noise and impairments between the terminals and the relay."""
