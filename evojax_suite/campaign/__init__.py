"""Evaluations that the user makes, at any time and in any process."""
