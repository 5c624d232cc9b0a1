"""The coordinates that a method works on. The others stay at 0 until a certificate shows that they should move."""
