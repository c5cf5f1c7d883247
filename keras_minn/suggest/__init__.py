"""Which runs of the solver would teach a surrogate most. Loads no TensorFlow."""
