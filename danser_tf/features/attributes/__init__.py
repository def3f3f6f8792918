"""The attributes of items and users, as vectors and as links between similar items."""
