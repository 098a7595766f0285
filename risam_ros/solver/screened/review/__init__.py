"""Work on the whole graph: rival explanations, slips, robust weights and the noise that nobody stated."""
