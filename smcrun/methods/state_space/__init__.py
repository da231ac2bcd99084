"""Methods for state-space models, whose likelihood is estimated by a particle filter."""
