"""Learned parts and model files."""
