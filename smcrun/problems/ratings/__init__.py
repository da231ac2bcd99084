"""Ratings implied by default probabilities, and how they migrate."""
