"""Finding the bad pixels of a plane: the noise model, impulses, the classifier and lines.

Terms that these modules share:

- A *site* is a flat index into a plane or a stack.
- A pixel's *contrast* is its value minus that of its surroundings.
- *Wings* are the neighbouring pixels that light raises around a real spot or line.
- A plane has *unit range* if its bulk has been scaled to lie between 0 and 1.
"""
