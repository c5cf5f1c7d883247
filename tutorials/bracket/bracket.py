"""One run of an elastic-plastic bracket: `python bracket.py THICKNESS FILLET HOLE MATERIAL LOAD`, in mm and N.

Gmsh meshes it, and CalculiX (`ccx`) solves it. It leaves `result.frd` and `numbers.csv` in the working directory. The
mesh is coarse, so that a run takes under a second; refine it before you believe a stress.
"""

import subprocess
import sys
from pathlib import Path

import gmsh

REACH, WIDTH, HEIGHT, WALL = 60, 20, 24, 4  # the arm lies along x, and the plate at its root is held at x = 0
MESH_SIZE = 12
# Young's modulus and the yield stress in MPa, and the density in g/mm^3.
MATERIALS = {"S355": (210e3, 355, 7.85e-3), "Al6082": (70e3, 260, 2.70e-3), "Ti64": (114e3, 880, 4.43e-3)}
HARDENING = 0.05  # of Young's modulus


def build(thickness: float, fillet: float, hole: float) -> float:
    """Mesh the bracket with quadratic tetrahedra, and return its volume."""
    shapes = gmsh.model.occ
    arm = shapes.addBox(0, 0, 0, REACH, WIDTH, thickness)
    plate = shapes.addBox(0, 0, 0, WALL, WIDTH, HEIGHT)
    corner = shapes.addBox(WALL, 0, thickness, fillet, WIDTH, fillet)
    rounding = shapes.addCylinder(WALL + fillet, 0, thickness + fillet, 0, WIDTH, 0, fillet)
    bore = shapes.addCylinder(REACH / 2, WIDTH / 2, 0, 0, 0, thickness, hole / 2)
    whole, _ = shapes.fuse([(3, arm)], [(3, plate), (3, corner)])
    (solid,), _ = shapes.cut(whole, [(3, rounding), (3, bore)])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", MESH_SIZE)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    gmsh.model.mesh.generate(3)
    return shapes.getMass(*solid)


def deck(material: str, load: float) -> str:
    """CalculiX's input for the mesh, with the load spread over the nodes of the tip."""
    modulus, strength, _ = MATERIALS[material]
    numbers, places, _ = gmsh.model.mesh.getNodes()
    nodes = dict(zip(numbers, places.reshape(-1, 3), strict=True))
    cells = gmsh.model.mesh.getElementsByType(11)[1].reshape(-1, 10)[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]]
    tip = [number for number, place in nodes.items() if place[0] > REACH - 1e-6]
    lines = ["*NODE", *(f"{number}, {x:.9f}, {y:.9f}, {z:.9f}" for number, (x, y, z) in nodes.items())]
    lines += ["*ELEMENT, TYPE=C3D10, ELSET=ALL", *(", ".join(map(str, [k, *cell])) for k, cell in enumerate(cells, 1))]
    lines += ["*BOUNDARY", *(f"{number}, 1, 3" for number, place in nodes.items() if place[0] < 1e-6)]
    lines += ["*MATERIAL, NAME=METAL", "*ELASTIC", f"{modulus}, 0.3"]
    lines += ["*PLASTIC", f"{strength}, 0", f"{strength + HARDENING * modulus}, 1"]
    lines += ["*SOLID SECTION, ELSET=ALL, MATERIAL=METAL", "*STEP", "*STATIC"]
    lines += ["*CLOAD", *(f"{number}, 3, {-load / len(tip):.9f}" for number in tip)]
    return "\n".join([*lines, "*NODE FILE", "U", "*EL FILE", "S", "*END STEP", ""])


def main(thickness: str, fillet: str, hole: str, material: str, load: str) -> None:
    gmsh.initialize()
    volume = build(float(thickness), float(fillet), float(hole))
    Path("result.inp").write_text(deck(material, float(load)))
    gmsh.finalize()
    subprocess.run(["ccx", "result"], check=True)
    Path("numbers.csv").write_text(f"mass\n{volume * MATERIALS[material][2]}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
