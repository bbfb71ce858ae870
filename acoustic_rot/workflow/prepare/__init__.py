"""What every run does first."""
