"""From matched-filter outputs to likelihoods and bit LLRs."""
