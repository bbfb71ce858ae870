"""Training and tuning. Using what they make needs none of this, nor scikit-learn."""
