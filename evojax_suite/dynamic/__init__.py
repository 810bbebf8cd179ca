"""Objectives that change during a run: when they do, and the wrapper that follows them."""
