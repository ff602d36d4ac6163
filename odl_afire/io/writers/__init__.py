"""Writing images and results."""
