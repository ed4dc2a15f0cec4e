"""Extrapolation grades, which an export can hold."""
