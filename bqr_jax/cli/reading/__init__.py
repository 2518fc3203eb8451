"""Tables from files as people save them, through `table.read_table`."""
