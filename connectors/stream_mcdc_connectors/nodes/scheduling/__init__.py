"""What a scheduler needs from a fleet: uniform sets of nodes, and labels."""
