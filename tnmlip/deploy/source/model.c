/* The C interface around a traced kernel. `sizes.h` is written for each model. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "sizes.h"
#include "tnmlip_model.h"

#define EXPORTED __attribute__((visibility("default")))
#define ADDRESS(pointer) ((int64_t)(intptr_t)(pointer))

extern const int64_t *const *const tnmlip_tables; /* the model's, and then its committee's */
void tnmlip_kernel(const int64_t *model, const int64_t *system);

#ifdef TERMS
#define VERSION TNMLIP_VERSION_WITH_TERMS
static const tnmlip_terms terms = {TERMS};
EXPORTED const tnmlip_terms *tnmlip_get_terms(void) { return &terms; }
#else
#define VERSION TNMLIP_INTERFACE_VERSION
#endif

static const char *const species[] = {SPECIES};
static const tnmlip_info info = {
    VERSION, sizeof species / sizeof *species, species, CUTOFF, LEAST_DISTANCE, DESCRIPTION, CPU};

EXPORTED const tnmlip_info *tnmlip_get_info(void) { return &info; }

EXPORTED const char *tnmlip_missing_instructions(void) {
#define NEED(name) \
  if (!__builtin_cpu_supports(name)) return name;
  NEEDED_INSTRUCTIONS
  return NULL;
}

typedef void Kernel(const int64_t *model, const int64_t *system);

/* `totals` are the energy and the virial, and the kernel lowers the distance in each lane of `closest`. */
static int run(Kernel *kernel, const int64_t *tables, int64_t value_count, int64_t room_rows,
               const tnmlip_system *system, const tnmlip_result *result, double *totals, void *closest) {
  if (tnmlip_missing_instructions()) return TNMLIP_WRONG_CPU;

  int64_t capacity = 1;
  for (int place = 0; place < system->centre_count; place++) {
    int64_t count = system->neighbour_counts[system->centres[place]];
    if (count >= capacity) capacity = count + 1;
  }
  void *room;
  if (posix_memalign(&room, 64, sizeof(REAL) * WIDTH * (value_count + capacity * room_rows)))
    return TNMLIP_NO_MEMORY;

  const int64_t arguments[] = { /* `System` of tnmlip.engine.kernels.forces */
      ADDRESS(system->positions), ADDRESS(system->species), system->centre_count, ADDRESS(system->centres),
      ADDRESS(system->neighbour_counts), ADDRESS(system->neighbours), system->neighbour_mask, capacity,
      ADDRESS(room), ADDRESS(result->forces), ADDRESS(totals), ADDRESS(closest),
      result->site_energies ? 0 : -1, ADDRESS(result->site_energies),
      result->site_virials ? 0 : -1, ADDRESS(result->site_virials)};
  kernel(tables, arguments);
  free(room);
  return TNMLIP_OK;
}

#ifdef GRADE_VALUE_COUNT
extern const int64_t tnmlip_grade_tables[];
Kernel tnmlip_grade_kernel;

EXPORTED int tnmlip_grade(const tnmlip_system *system, double *grades) {
  const tnmlip_result result = {.site_energies = grades};
  double closest[WIDTH] = {0};
  for (int place = 0; place < system->centre_count; place++) grades[system->centres[place]] = 0;
  int status =
      run(tnmlip_grade_kernel, tnmlip_grade_tables, GRADE_VALUE_COUNT, GRADE_ROOM_ROWS, system, &result, NULL, closest);
  for (int place = 0; place < system->centre_count; place++)
    if (isnan(grades[system->centres[place]])) grades[system->centres[place]] = INFINITY;
  return status;
}
#endif

static int compute(const int64_t *tables, const tnmlip_system *system, tnmlip_result *result) {
  double totals[7] = {0};
  REAL closest[WIDTH];
  for (int lane = 0; lane < WIDTH; lane++) closest[lane] = CUTOFF;
  int status = run(tnmlip_kernel, tables, VALUE_COUNT, ROOM_ROWS, system, result, totals, closest);
  if (status) return status;

  result->energy = totals[0];
  result->closest = CUTOFF;
  for (int entry = 0; entry < 6; entry++) result->virial[entry] = totals[1 + entry];
  for (int lane = 0; lane < WIDTH; lane++) result->closest = fmin(result->closest, closest[lane]);
  if (result->closest < LEAST_DISTANCE) return TNMLIP_TOO_CLOSE;
  /* Every pair's force is in the virial, so no force needs a check of its own. */
  for (int entry = 0; entry < 7; entry++)
    if (!isfinite(totals[entry])) return TNMLIP_NOT_FINITE;
  return TNMLIP_OK;
}

EXPORTED int tnmlip_compute(const tnmlip_system *system, tnmlip_result *result) {
  return compute(tnmlip_tables[0], system, result);
}

#ifdef BARS
static const tnmlip_bars bars = {BARS};

EXPORTED const tnmlip_bars *tnmlip_get_bars(void) { return &bars; }

EXPORTED int tnmlip_compute_member(int member, const tnmlip_system *system, tnmlip_result *result) {
  return compute(tnmlip_tables[1 + member], system, result);
}
#endif
