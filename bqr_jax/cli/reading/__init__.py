"""Tables from files as people save them. Rows are labelled as a spreadsheet numbers them.

`table.read_table` is the entry point. Only the command line uses it, so messages name its flags.
"""
