"""Threads, schedules and the driver. The engine knows no method by name."""
