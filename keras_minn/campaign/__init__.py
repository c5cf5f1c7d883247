"""The runs of a user's solver: the file that describes them, their design, and running them. Loads no TensorFlow."""
