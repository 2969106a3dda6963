"""The time loop, its steppers, and mixing between zones and ages."""
