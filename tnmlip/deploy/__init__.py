"""Models outside Python: the compiled library, and the LAMMPS pair style."""
