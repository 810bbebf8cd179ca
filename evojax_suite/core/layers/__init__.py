"""What goes between an algorithm's steps. layer.py says what a layer is, and stack.py orders them."""
