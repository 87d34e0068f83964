"""The steps of `read_observations`: cells, layout, sensors, numbers, times, merging and checks."""
