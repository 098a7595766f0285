"""The slow half of mapping: records in, the map and its verdicts out."""
