"""Finding the bad pixels.

Terms that these modules share:

- A pixel's *contrast* is its value minus that of its surroundings.
- *Wings* are the neighbouring pixels that light raises around a real spot or line.
"""
