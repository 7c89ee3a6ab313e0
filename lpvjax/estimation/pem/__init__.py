"""Minimise the prediction error of any predictor, and give the estimate's covariance."""
