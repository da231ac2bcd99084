"""The densities that a cloud follows, and the first cloud under each."""
