"""A laboratory for delay and staleness."""
