"""Versioned files, and the digests by which a job is known."""
