"""Where the solved map puts the tags."""
