"""Versioned files, and what Python code is made of."""
