# The closed form where it applies, and L-BFGS elsewhere.
name: auto
