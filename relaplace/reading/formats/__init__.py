"""From each kind of file to rows of cells, or to a table."""
