"""What runs at a worker's end of a transport."""
