"""What the parts of mapping hand each other: inputs, records, results, settings, notices and geometry."""
