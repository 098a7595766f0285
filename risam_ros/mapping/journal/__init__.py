"""The records on disk. docs/journal.md describes the format."""
