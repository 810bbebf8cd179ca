"""Versioned files, their migrations, the compiled programs' cache, and the digest that says what a job is."""
