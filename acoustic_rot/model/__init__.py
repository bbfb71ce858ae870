"""A trained model: its parts, its file, and how it labels sounds."""
