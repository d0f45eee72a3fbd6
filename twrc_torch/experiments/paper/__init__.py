"""Reproduces the figures of the paper, and tests its claims."""
