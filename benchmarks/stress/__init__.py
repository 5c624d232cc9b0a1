"""Small, hard problems, each judged against an independent solver in extended precision."""
