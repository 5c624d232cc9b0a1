"""What `minimize` varies."""
