"""Objectives that change during a run."""
