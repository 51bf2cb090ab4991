"""The framelet and non-local fills, and their tuning."""
