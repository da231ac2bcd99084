"""smcrun from Python: the public calls and their result, one file for each."""
