"""How people are divided: zones, ages, mobility and sites."""
