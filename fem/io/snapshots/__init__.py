"""Users' snapshots on a mesh: from what a file holds to rows in the order of a space, and back."""
