"""Scoring a saved model, and what a search says of its systems beyond their scores."""
