"""The NumPy core: arrays in, arrays out. Start reading at `model.py`.

Unless a function says otherwise:

- A *plane* is a float32 array of shape (H, W), with NaN at pixels to ignore. Masks have its shape.
- It has *unit range* if its bulk has been scaled to lie between 0 and 1.
- A *site* is a flat index into a plane or a stack. `sites`, `rows` and `cols` have the shape (N,).
- `step` is the distance between pixels of one colour: 2 in a colour mosaic, and else 1.
- `expected` says that the user has named this kind of noise, so that less evidence will do.
- A `mapper` is like `map`, but may use threads.
"""

# Importing these fills the tables of the choices of `noise` and `method`.
from .detect import searches  # noqa: F401
from .fill import methods  # noqa: F401
