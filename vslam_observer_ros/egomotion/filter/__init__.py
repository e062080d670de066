"""The Kalman filter: its states, and the algebra that every sensor model uses."""
