"""What is said about an answer: extreme values, standard errors and tests."""
