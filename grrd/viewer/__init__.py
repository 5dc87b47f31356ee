"""A page that shows and steers a daemon, and its server."""
