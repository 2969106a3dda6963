"""What the user declared, as checked expressions."""
