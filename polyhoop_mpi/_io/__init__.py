"""Files: OFF input, frames and VTP."""
