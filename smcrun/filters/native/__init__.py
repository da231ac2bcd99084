"""The machine code of particle filters."""
