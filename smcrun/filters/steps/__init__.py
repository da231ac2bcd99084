"""A step of a particle filter as graph nodes: the draws, their guide, and the weight."""
