"""Where a starting state comes from, and what is checked before it is used."""
