"""The two methods. They know no process, socket or file."""
