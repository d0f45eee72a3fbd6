"""Interprets a kernel's machine code for sm_75 or sm_80, and estimates how long it would take.

The interpreter computes the kernel's real results, so a wrong reading of an instruction shows as
a wrong number. The times rest on the assumptions in clock.py.
"""
