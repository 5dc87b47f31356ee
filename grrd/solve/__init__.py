"""From raw counts to radiance."""
