"""Relay and terminal receivers, built from the coding and demodulation parts."""
