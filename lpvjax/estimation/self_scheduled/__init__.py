"""Starts and search for a model that makes its own scheduling signal."""
