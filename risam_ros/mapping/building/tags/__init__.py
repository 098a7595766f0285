"""Printed tags as loops: detections on TF become sightings, and a second sighting closes a loop."""
