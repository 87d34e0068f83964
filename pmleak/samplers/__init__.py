"""Sampling, comparison and calibration, for any PyMC model."""
