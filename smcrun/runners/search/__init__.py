"""The parts of the default optimiser."""
