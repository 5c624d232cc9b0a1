"""ADMM for SVMs too wide for a Hessian. A local solve is one sweep of dual coordinate ascent."""
