"""`P` in the files of other programs."""
