"""A model put to work: a Kalman filter and a scheduled controller."""
