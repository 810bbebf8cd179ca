"""The entry points, and the one Python loop."""
