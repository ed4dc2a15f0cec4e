"""Makes a fitted model smaller, in the metric of the data."""
