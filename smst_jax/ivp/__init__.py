"""Initial value problems: `integrate`, its steppers and sensitivities, and return maps."""
