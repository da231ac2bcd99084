"""How each part of a summary reads on the terminal."""
