"""From a file's text to its marks: cells, then a table, then what each row says."""
