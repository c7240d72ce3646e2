"""Arrays from users, and the points that are stored."""
