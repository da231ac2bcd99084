"""Problems whose likelihood comes from a particle filter."""
