"""From y to LLRs: likelihoods, the soft mapper, the loop and the receivers, learned or not."""
