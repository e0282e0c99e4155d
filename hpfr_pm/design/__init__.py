"""From the user's table to checked matrices, sorted by subject."""
