"""Sequential Monte Carlo itself: the one loop, and the parts that algorithms are composed of.

Nothing here knows of a kind of problem, a worker or a file.
"""
