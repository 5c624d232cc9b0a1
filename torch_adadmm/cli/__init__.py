"""The command line. Hydra ends here: what is handed down is plain typed values."""
