"""EPANET and measurement files, and all unit conversion."""
