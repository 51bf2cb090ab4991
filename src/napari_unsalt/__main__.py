"""``python -m napari_unsalt`` is the ``unsalt`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
