"""How each part of a summary reads."""
