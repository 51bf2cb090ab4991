"""Runs along rows or columns: bad lines, streaks and bands."""
