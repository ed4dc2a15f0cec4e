"""Models outside Python: the compiled library, the LAMMPS pair style, and LAMMPS driven from Python."""
