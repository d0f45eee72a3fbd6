"""Learned likelihoods, model files and training. Only `training` loads Lightning."""
