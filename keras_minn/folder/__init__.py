"""Result folders on disk: recognise, reserve, write and open them. Importing this loads no TensorFlow."""
