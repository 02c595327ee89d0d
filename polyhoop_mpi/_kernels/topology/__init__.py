"""Changes to outlines: remeshing, division and fusion."""
