"""Which files are frames or fields of each other, for the command and for the viewer alike."""
