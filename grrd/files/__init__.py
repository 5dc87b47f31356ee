"""Images, matrices and settings, in and out."""
