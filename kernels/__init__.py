"""Compiled code that runs without the GIL. It imports nothing else of asyncprox."""
