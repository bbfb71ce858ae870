"""Reading and writing files safely: text encodings, tables, atomic writes."""
