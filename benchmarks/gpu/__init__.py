"""What would run on a GPU."""
