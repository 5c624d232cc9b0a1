"""Workers on the ranks that torchrun has started."""
