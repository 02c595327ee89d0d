"""Starting from a segmented image."""
