"""Finds an LDPC code for a link."""
