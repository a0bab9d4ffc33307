"""A normal vector, seen in some coordinates and between limits in the rest."""
