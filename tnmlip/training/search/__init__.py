"""Settles what the user left open, from the training frames alone."""
