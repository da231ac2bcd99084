"""State-space problems, whose likelihood comes from a particle filter: one file for each kind."""
