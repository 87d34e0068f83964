"""Plots, the HTML reports and the result files."""
