"""Plain files on any file system: written whole, read as editors save them."""
