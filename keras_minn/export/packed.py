"""A large constant that is mostly zeros, stored in a SavedModel without them.

Tiles hold up to ten zeros for each weight. They are put back once, by the initialiser that every loader of a
SavedModel runs for its resources, so predictions lose no speed.
"""

import uuid

import numpy as np
import tensorflow as tf


class Packed(tf.saved_model.experimental.TrackableResource):
    """Only the values other than zero are saved, with a bit for each place that says whether it holds one."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(device="CPU")
        self._shape = array.shape
        self._size = array.size
        self._key = uuid.uuid4().hex
        # The values start with a zero, which every place without a bit will read.
        self.values = tf.Variable(np.insert(array[array != 0], 0, 0), trainable=False, name="values")
        self.bits = tf.Variable(np.packbits(array != 0, bitorder="little"), trainable=False, name="bits")

    def read(self) -> tf.Tensor:
        whole = tf.raw_ops.ReadVariableOp(resource=self.resource_handle, dtype=self.values.dtype)
        return tf.ensure_shape(whole, self._shape)

    def _create_resource(self) -> tf.Tensor:
        return tf.raw_ops.VarHandleOp(dtype=self.values.dtype, shape=self._shape, shared_name=self._key)

    def _initialize(self) -> tf.Tensor:
        held = tf.bitwise.right_shift(tf.cast(self.bits[:, None], tf.int32), tf.range(8)) % 2
        held = tf.reshape(held, [-1])[: self._size]
        positions = tf.cumsum(held) * held
        whole = tf.reshape(tf.gather(self.values, positions), self._shape)
        return tf.raw_ops.AssignVariableOp(resource=self.resource_handle, value=whole)

    def _destroy_resource(self) -> tf.Tensor:
        return tf.raw_ops.DestroyResourceOp(resource=self.resource_handle, ignore_lookup_error=True)
