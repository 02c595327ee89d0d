"""Outlines from [[generate]] tables."""
