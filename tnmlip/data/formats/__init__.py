"""One module for each file format. They are reached through `tnmlip.data.read` and `write`."""
