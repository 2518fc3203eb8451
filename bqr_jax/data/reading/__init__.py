"""Tables from files as people save them. Rows are labelled as a spreadsheet numbers them.

`table.read_table` is the way in. Messages here name the command line's flags, its only user.
"""
