"""The workers as a method sees them: what it may ask, how it waits, and how long each takes."""
