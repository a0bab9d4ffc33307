"""The multinomial and rank-ordered probits."""
