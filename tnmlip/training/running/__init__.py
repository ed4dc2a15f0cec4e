"""Runs optimisations: progress, interruption, checkpoints and memory."""
