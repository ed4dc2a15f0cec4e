/* The C interface of a model that `tnmlip export MODEL -o FILE.so` has compiled. Units are eV and angstrom.
 *
 * The library keeps no state, so threads may call it at once. Check `tnmlip_get_info()->version` first:
 * a change to anything else in this file raises it, but a further function does not.
 */
#ifndef TNMLIP_MODEL_H
#define TNMLIP_MODEL_H

#ifdef __cplusplus
extern "C" {
#endif

#define TNMLIP_INTERFACE_VERSION 1
/* The version of a model that is whole only with the terms of `tnmlip_get_terms`. It is the same in all else. */
#define TNMLIP_VERSION_WITH_TERMS 2

typedef struct {
  int version;
  int species_count;
  const char *const *species; /* element symbols; a species is an index into them */
  double cutoff;
  double least_distance; /* a closer pair is refused */
  const char *description;
  const char *cpu; /* what it was compiled for */
} tnmlip_info;

/* Periodic images are listed as atoms of their own ("ghosts"), and the caller adds up what they receive. */
typedef struct {
  const double *positions; /* (atoms, 3) */
  const int *species;      /* (atoms) */
  int centre_count;
  const int *centres;           /* the atoms whose site energies make up the energy */
  const int *neighbour_counts;  /* (atoms); only those of centres are read */
  const int *const *neighbours; /* (atoms): a centre's list has all atoms within the cutoff, and any others */
  int neighbour_mask;           /* the bits of a list's entry that are an atom's index; -1 for all */
} tnmlip_system;

/* The arrays are added to, and the other fields are set. */
typedef struct {
  double *forces;        /* (atoms, 3) */
  double *site_energies; /* (atoms), or NULL */
  double *site_virials;  /* (atoms, 3, 3), or NULL: entry [j][a][b] is -sum_i (x_j - x_i)_a dE_i/d(x_j)_b */
  double energy;
  double virial[6]; /* -dE/d(strain): xx yy zz yz xz xy */
  double closest;   /* the shortest distance of a pair, or the cutoff */
} tnmlip_result;

enum { TNMLIP_OK, TNMLIP_WRONG_CPU, TNMLIP_NO_MEMORY, TNMLIP_TOO_CLOSE, TNMLIP_NOT_FINITE };

const tnmlip_info *tnmlip_get_info(void);

/* The name of instructions that the model needs and this CPU lacks, or NULL. */
const char *tnmlip_missing_instructions(void);

/* Returns TNMLIP_OK or the cause of a failure, after which the arrays are not to be used. */
int tnmlip_compute(const tnmlip_system *system, tnmlip_result *result);

/* Only a library that was exported with `--grades` has this, so look it up with dlsym if you are not sure.
 * It sets the extrapolation grade of each centre in `grades`, which has room for all atoms. */
int tnmlip_grade(const tnmlip_system *system, double *grades);

/* An atom's error bar in eV/angstrom is floor + multiple * sqrt(mean over the members of |F_member - F|^2), where
 * each force includes what the atom's ghosts received. Nine in ten true errors lie below it. */
typedef struct {
  int member_count;
  int watch; /* a run should look at the bars once in that many steps */
  double floor, multiple;
  double far, far_share; /* it is far outside the data if more than that share of the bars are above `far` */
} tnmlip_bars;

/* Only the library of a model with error bars has these two. The second is `tnmlip_compute` for a member, from 0. */
const tnmlip_bars *tnmlip_get_bars(void);
int tnmlip_compute_member(int member, const tnmlip_system *system, tnmlip_result *result);

/* What the caller must add to `tnmlip_compute`. */
typedef struct {
  /* Each species' charge, or NULL. The mean over all atoms is taken from each. A pair then has the energy
   * q q' erf(ewald * r) / r, which is the reciprocal part of an Ewald sum. */
  const double *charges;
  double ewald;
  const char *dispersion; /* the functional whose D3(BJ) it needs, or NULL */
} tnmlip_terms;

/* Only a library of TNMLIP_VERSION_WITH_TERMS has this. */
const tnmlip_terms *tnmlip_get_terms(void);

#ifdef __cplusplus
}
#endif
#endif
