"""Allied Vision cameras, through vmbpy."""
