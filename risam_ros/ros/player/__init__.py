"""Playing recorded messages into a node, and hearing its answers."""
