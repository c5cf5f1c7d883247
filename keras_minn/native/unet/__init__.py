"""Training of a mesh U-net in compiled code, a sample at a time so that its activations stay in cache."""
