"""What is said about an answer, whichever method found it: one file for each technique."""
