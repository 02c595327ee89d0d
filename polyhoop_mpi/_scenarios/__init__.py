"""Generated ensembles and the ready examples."""
