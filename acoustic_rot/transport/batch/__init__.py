"""Many small problems of one shape, solved eight at a time."""
