"""Finding contacts, and the forces that they carry."""
