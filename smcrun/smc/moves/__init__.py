"""Markov moves that keep their target: one file for each rule of how long to step."""
