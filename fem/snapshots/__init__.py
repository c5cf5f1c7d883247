"""What the arrays in users' files mean on a mesh. `pipeline.read_fields` is the way in, and `writing` the way out."""
