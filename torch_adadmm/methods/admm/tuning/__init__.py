"""What `admm.rho=auto` adds to the paper. Each constant stands beside the part that it tunes."""
