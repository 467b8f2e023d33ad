"""Searches for random functions, whose answers are validated on independent samples."""
