"""Priors, likelihoods, ready models, leak location and model checks."""
