"""The readers of each kind of file. All hand over chunks of rows."""
