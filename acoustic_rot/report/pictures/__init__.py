"""Pictures, and the excerpts that the report plays."""
