"""What φ may be: names, built-in formulas, and the separable, weighted and quadratic kinds."""
