"""What every kind of problem is built from, and what several of them share."""
