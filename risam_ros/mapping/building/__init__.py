"""The quick half of mapping: inputs in, records out. It never solves."""
