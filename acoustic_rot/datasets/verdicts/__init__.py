"""The table of verdicts, which the review page and a spreadsheet may both change.

A spreadsheet saves the whole table as it was when it was opened, so it would drop every later
verdict. A hidden `history` therefore records each change, and `merge` brings a saved copy together
with it, row by row. `review` edits a table through `table.VerdictTable`, and all other commands
read one through `reading.merged_text`.
"""
