"""Compiled programs for many runs: where they go, how they are packed and kept, and the fused loop."""
