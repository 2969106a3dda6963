"""How people write dates, numbers, ages and names."""
