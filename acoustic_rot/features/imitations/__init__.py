"""What other recorders and places would have made of a sound, from formulas alone."""
