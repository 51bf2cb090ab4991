name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  pytest:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      OPENBLAS_NUM_THREADS: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # The viewer needs OpenGL and a display. This installs them on Linux and on Windows.
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - name: Run the README's test command
        shell: bash
        run: pip install -e ".[test]" && pytest
