"""Dense impulses: salt and pepper, and random values."""
