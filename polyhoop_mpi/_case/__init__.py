"""Parameters, and the case files that set them."""
