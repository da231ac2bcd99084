"""Hidden states: the record of a state-space model, its statements, and the Kalman filter."""
