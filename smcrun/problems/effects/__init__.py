"""The likelihood of a model whose random effects are integrated out."""
