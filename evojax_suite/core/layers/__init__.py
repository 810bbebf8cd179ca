"""What goes between an algorithm's steps."""
