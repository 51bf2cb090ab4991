"""Is it drawn? Recognising the planes, lines, text and stamps that software has made."""
