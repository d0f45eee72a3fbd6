"""Synchronisation, and `twrc decode` and `twrc generate`."""
