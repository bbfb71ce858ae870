"""The page on which a person judges sounds, and its server."""
