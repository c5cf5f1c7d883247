"""Morph one reference mesh onto shapes that were each meshed anew, so that their fields can be compared node by node.

| module | job |
|---|---|
| `walls` | what must land on its counterpart: boundaries, interfaces, the rims of named boundaries, a surface itself |
| `registration` | moves the reference's walls onto a shape's, and the other points with them |
| `faults` | whether a morph can be trusted, and in words why not |
| `transfer` | carries fields from one mesh to another of the same shape |
| `refinement`, `reference` | split edges; choose the reference for some shapes, and make it fine where they are |
| `morphing` | that reference with its morphs and transfers, which is all that a model needs |
"""
