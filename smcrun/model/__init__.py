"""Users' models as code: formulas, distributions, and Python functions traced into a graph."""
