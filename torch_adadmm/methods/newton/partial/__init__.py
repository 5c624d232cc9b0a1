"""Newton's steps under the paper's partial barrier: the master goes on without workers that are late."""
