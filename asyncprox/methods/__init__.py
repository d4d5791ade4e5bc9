"""The mathematics of each update."""
