"""Results as JSON, tables, plots and one HTML page."""
