"""Reads a model's differential equations against its data, and gives their solutions as nodes."""
