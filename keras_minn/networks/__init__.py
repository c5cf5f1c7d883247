"""Each model, described once. Keras (`layers`) and the compiled kernels (`native`) both run these descriptions."""
