"""Matlab, NumPy, SigMF, WAV and raw files: bytes in, arrays out."""
