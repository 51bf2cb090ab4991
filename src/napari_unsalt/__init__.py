"""Find and repair salt-and-pepper noise and hot pixels, and leave every other pixel alone."""

import lazy_loader

# `__init__.pyi` lists the names. Each is imported when it is first used.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("io", "viewer")]  # `viewer` needs Qt


def __dir__() -> list[str]:
    return __all__
