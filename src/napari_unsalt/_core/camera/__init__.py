"""The camera's fixed defects: learning them, locating them in an image, and correcting them."""
