"""The papers' deterministic methods, on the shared kernel."""
