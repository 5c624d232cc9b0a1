"""Asynchronous ADMM as state machines: they take messages and return messages, and do no I/O."""
