"""Keras layers, one a file.

To add one:

1. Mark it `@serializable`. `dirichlet.py` is a short example.
2. Keep index arrays in the config, through `encode` and `decode`. As weights they would break `clone_model` and
   `count_params`.
3. Use standard operations only. `tf.numpy_function` does not survive a SavedModel, nor control flow our ONNX export.
4. Name it in `keras_minn/__init__.py`, which lets Keras load it, and in `docs/api-keras-minn.md`.
5. Add a model that holds it to `tests/keras_minn/export/test_models.py`.

A back end of `MeshInformed` is a class that is built from a `Pattern`. It is called with the weights, in the pattern's
order, and inputs that have a row for each node. `sparse/reference.py` is the plainest. Add yours to `BACKENDS` in
`mesh_informed.py`, and to those that `test_mesh_informed.py` compares with a masked dense layer.
"""
