"""Tables: one file for each step from a file's bytes to columns of numbers."""
