"""Files of arrays and tables, one format family a module. Nothing here knows of a mesh."""
