"""The files of a saved map."""
