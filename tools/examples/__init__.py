"""Running the manual's examples, and holding what a page shows against what they print.

docs/contributing.md gives the conventions that a page follows.
"""
