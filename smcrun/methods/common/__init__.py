"""What methods share: options, outcomes, and the summaries of an optimum and of a posterior.

Nothing here imports a method.
"""
