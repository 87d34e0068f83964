"""The hydraulic solve as PyTensor operations."""
