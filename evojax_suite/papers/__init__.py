"""A module a paper, each with `reproduce(settings)`, which yields findings as they are ready."""
