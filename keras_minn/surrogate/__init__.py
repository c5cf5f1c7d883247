"""The automatic surrogate: its candidates, the race among them, and the result. Only Keras models load TensorFlow."""
