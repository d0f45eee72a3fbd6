"""Compiles the kernels of csrc/ for an NVIDIA GPU, and launches them there or in an emulator."""
