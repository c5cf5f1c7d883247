"""The `Surrogate`, and the two ways to get one: `train` and `load`. Importing this loads no TensorFlow."""
