"""Reads a state-space model that is written as a Python class, and traces it into a graph."""
