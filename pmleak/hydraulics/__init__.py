"""Hydraulic laws, the compiled Newton solver and its adjoint."""
