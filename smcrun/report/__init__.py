"""A stored run as one HTML page and its figures. Nothing here evaluates a user's objective."""
