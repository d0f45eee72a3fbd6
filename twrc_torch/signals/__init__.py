"""Signals in files: reading, writing, synchronising and decoding them."""
