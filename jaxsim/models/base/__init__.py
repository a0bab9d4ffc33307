"""What every model shares: its functions, its specification and its problem."""
