"""What a search says of its systems, beyond their scores."""
