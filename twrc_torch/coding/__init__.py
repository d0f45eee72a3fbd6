"""The UMTS turbo code: interleaver, encoder, rate matching, BCJR and turbo decoder."""
