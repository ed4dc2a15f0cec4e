"""What a fit minimises, on threads or on a cluster."""
