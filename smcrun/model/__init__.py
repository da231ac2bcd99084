"""The model language, by stage: syntax, check, graph, simplify, differentiate, then NumPy or
native code."""
