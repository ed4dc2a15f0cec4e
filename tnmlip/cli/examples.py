"""What each command's help ends with."""

METHODS = """\
methods, or how a radial tensor C[i, j, μ, n] of two elements, a function and a polynomial is stored:
  dense   every number
  mf      as a matrix that is the product of two thin ones; one rank, such as 5
  mfra    mf, with a rank that grows during the fit
  r-mf    mf, optimised on the manifold of matrices of that rank
  tf      as a tensor train, a chain of small cores; three ranks, such as 4,8,4
  r-tf    tf, optimised on the manifold of tensors of those ranks
  tucker  as a small core and one factor for each axis; four ranks. Best for many elements
  cp      as a sum of products of vectors; one rank
  sparse  only the numbers that matter most; the rank is their count
Leave --method out, and --keep or --rank auto compares them on your data."""

EXAMPLES = {
    "demo": {"write made-up data and two models to a new folder": "demo"},
    "learn": {
        "solid and molten, from ASE's EMT": "learn POSCAR --labeller emt --temperature 300:2000 -o copper.tnmlip",
        "with DFT in a queue": "learn POSCAR --labeller files --temperature 300:900 --labels 80 -o alloy.tnmlip",
        "mend a model from its own run": "learn --start copper.tnmlip --from run.dump --labeller emt -o mended.tnmlip",
    },
    "label": {
        "frames of your own run, by the model's teacher": "label run.extxyz --labeller chgnet -o check.extxyz",
        "with your own calculator": "label next.cfg --labeller dft.py:make -o new.extxyz",
    },
    "fit": {
        "fit every run in a folder, and report on a tenth of the frames": "fit runs --valid 0.1 -o alloy.tnmlip",
        "with half the radial parameters": "fit train.extxyz --keep 0.5 -o half.tnmlip",
        "an ACE, from a file whose types are numbers": "fit train.cfg --species Cu,Ni --potential ace -o ace.tnmlip",
        "a salt, with a charge for each element": "fit train.extxyz --charges auto -o salt.tnmlip",
        "fine-tune a model on more frames": "fit train.extxyz new.extxyz --start alloy.tnmlip -o tuned.tnmlip",
    },
    "evaluate": {
        "a table of errors": "evaluate alloy.tnmlip valid.extxyz",
        "also write the model's energies, forces and stresses": "evaluate alloy.tnmlip valid.extxyz -o own.extxyz",
    },
    "stability": {"test a model before a long simulation": "stability alloy.tnmlip train.extxyz"},
    "properties": {
        "and which rest on extrapolation": "properties alloy.tnmlip POSCAR --train train.extxyz",
        "beside another model, with plots": "properties half.tnmlip POSCAR --reference alloy.tnmlip -o half.html",
    },
    "compress": {
        "halve the radial tensor of an MLIP potential": "compress pot.mtp train.cfg --species Cu,Ni -o half.tnmlip",
        "go as far as 2 % more error allows": "compress alloy.tnmlip train.extxyz --tolerance 0.02 -o small.tnmlip",
    },
    "prune": {"twice as fast": "prune pot.mtp train.cfg --species Cu,Ni --speedup 2 --valid 0.1 -o fast.tnmlip"},
    "ranks": {"a table and a plot": "ranks train.extxyz --methods mf,tucker -o ranks.png"},
    "report": {"parity plots, dimer curves and the worst frames": "report alloy.tnmlip valid.extxyz -o report.html"},
    "grade": {
        "error bars in eV/Å": "grade alloy.tnmlip new.extxyz",
        "extrapolation grades, as in MLIP": "grade alloy.tnmlip new.extxyz --train train.extxyz",
    },
    "select": {"the next five to label": "select alloy.tnmlip new.extxyz --train train.extxyz --count 5 -o next.cfg"},
    "export": {
        "for pair_style tnmlip": "export alloy.tnmlip -o alloy.so",
        "with extrapolation grades for fix pair": "export alloy.tnmlip --grades train.extxyz -o graded.so",
        "for MLIP, and for LAMMPS's pair_style mlip": "export alloy.tnmlip -o alloy.mtp",
    },
    "plugin": {"for the LAMMPS that pip installs": "plugin -o plugin"},
    "inspect": {
        "labels, duplicates, outliers and suspect units": "inspect runs",
        "how a model was made": "inspect alloy.tnmlip",
    },
    "convert": {
        "gather a folder of DFT runs into one file": "convert runs -o all.extxyz",
        "from other units": "convert raw.extxyz --energy-unit Ry --stress-unit -kbar -o clean.extxyz",
    },
    "check": {"test an installed adapter": "check mtp --level 8"},
}  # fmt: skip


def epilog(command: str) -> str:
    lines = "".join(f"\n  # {purpose}\n  tnmlip {line}" for purpose, line in EXAMPLES[command].items())
    methods = f"{METHODS}\n\n" if command in ("fit", "compress", "prune", "ranks") else ""
    return f"{methods}examples:{lines}"
