"""Loading, checking and compiling the functions that users write."""
