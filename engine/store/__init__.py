"""A store's attributes, and how it is published, read and exported."""
