"""For each message: a gate on the innovation, and riSAM's graduated update for what the gate cannot settle."""
