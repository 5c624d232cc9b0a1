"""Ways to carry messages between one master and its workers. None knows what the messages mean."""
