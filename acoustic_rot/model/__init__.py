"""A trained model: its parts, its file, and the one way from sounds to its answers."""
