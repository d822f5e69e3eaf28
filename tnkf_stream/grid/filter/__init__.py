"""The Kalman filter on the cores of one tensor train."""
