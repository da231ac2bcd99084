"""What every layer uses, and that knows no statistics: errors, options, loading users' code."""
