"""What the solvers share: where x may go, when to give up, and what counts as no progress."""
