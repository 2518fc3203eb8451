"""Files of fits, the folders of batches, and the migration of older formats."""
