"""GNSS fixes as factors, and the map's place on the Earth."""
