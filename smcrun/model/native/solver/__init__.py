"""The native solver of differential equations: a particle in each lane, with steps of its own."""
