#include "pair_tnmlip.h"

#include <dlfcn.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "force.h"
#include "group.h"
#include "kspace.h"
#include "memory.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "platform.h"
#include "update.h"
#include "utils.h"

using namespace LAMMPS_NS;
using std::string;
using std::to_string;

static const string STYLE = "pair_style tnmlip: ";
static const int GROUP_ALL = 1;    // its bit in an atom's mask
static const double CHARGE_ROUNDING = 1e-6;

static string precisely(double value)
{
  char text[32];
  snprintf(text, sizeof text, "%.9g", value);
  return text;
}

// Loads a copy of a library, made in `folder` and deleted at once. Given the file itself, the loader would return
// whatever it already holds under that name, and writing over the file would change a running model.
static void *load_copy(const string &path, const string &folder, string &failure)
{
  string copy = folder + "/tnmlip-XXXXXX";
  const int descriptor = mkstemp(&copy[0]);
  if (descriptor < 0) {
    failure = "no copy can be made in " + folder + ": " + strerror(errno);
    return nullptr;
  }
  close(descriptor);
  std::ofstream target(copy, std::ios::binary);
  target << std::ifstream(path, std::ios::binary).rdbuf();
  target.flush();
  const bool is_whole = target && target.tellp() == std::ifstream(path, std::ios::ate).tellg();
  target.close();
  void *library = is_whole ? ::dlopen(copy.c_str(), RTLD_NOW | RTLD_LOCAL) : nullptr;
  if (!library) failure = is_whole ? ::dlerror() : "it is empty, or " + folder + " is full";
  unlink(copy.c_str());
  return library;
}

PairTnmlip::PairTnmlip(LAMMPS *lmp) : Pair(lmp)
{
  single_enable = restartinfo = 0;
  one_coeff = manybody_flag = no_virial_fdotr_compute = 1;
  centroidstressflag = CENTROID_AVAIL;
  comm_reverse = 3;
  ewaldflag = pppmflag = 1;
}

PairTnmlip::~PairTnmlip()
{
  if (library) platform::dlclose(library);
  if (allocated) {
    memory->destroy(setflag);
    memory->destroy(cutsq);
  }
}

void PairTnmlip::settings(int count, char **)
{
  if (count) error->all(FLERR, STYLE + "it takes no arguments; name the model in pair_coeff");
  check_units();
}

void PairTnmlip::check_units()
{
  if (strcmp(update->unit_style, "metal") != 0)
    error->all(FLERR, STYLE + "the units are " + update->unit_style +
                   ", but models are in eV and angstrom; use `units metal`");
}

void PairTnmlip::coeff(int count, char **words)
{
  const int types = atom->ntypes;
  if (count != 3 + types)
    error->all(FLERR, STYLE + "write `pair_coeff * * MODEL.so` and then an element, or NULL, for each of the " +
                   to_string(types) + " atom types");
  open(words[2]);
  species_of_type.assign(types + 1, -1);
  for (int type = 1; type <= types; type++) species_of_type[type] = find_species(words[2 + type]);

  if (!allocated) {
    memory->create(setflag, types + 1, types + 1, "pair:setflag");
    memory->create(cutsq, types + 1, types + 1, "pair:cutsq");
    allocated = 1;
  }
  for (int first = 1; first <= types; first++)
    for (int second = first; second <= types; second++)
      setflag[first][second] = species_of_type[first] >= 0 && species_of_type[second] >= 0;
}

void PairTnmlip::open(const string &name)
{
  const string again = "; make it with `tnmlip export MODEL -o MODEL.so`";
  string path = utils::get_potential_file_path(name);
  if (path.empty()) error->one(FLERR, STYLE + "cannot read " + name + again);

  if (library) platform::dlclose(library);
  model = nullptr;
  const char *temporary = getenv("TMPDIR");
  string failure, ignored;
  library = load_copy(path, temporary && *temporary ? temporary : "/tmp", failure);
  if (!library) library = load_copy(path, platform::path_dirname(path), ignored);    // /tmp may forbid programs
  if (!library)
    error->one(FLERR, STYLE + name + " is not a compiled model, or its copy cannot be run (" + failure + ")" + again +
                   ", or set TMPDIR to a folder where programs may run");
  auto get_info = (decltype(&tnmlip_get_info)) platform::dlsym(library, "tnmlip_get_info");
  if (!get_info) error->all(FLERR, STYLE + name + " is not a compiled model" + again);
  if (get_info()->version != TNMLIP_INTERFACE_VERSION && get_info()->version != TNMLIP_VERSION_WITH_TERMS)
    error->all(FLERR, STYLE + name + " has version " + to_string(get_info()->version) +
                   " of the interface, and this pair style has version " + to_string(TNMLIP_INTERFACE_VERSION) +
                   "; make both with the same release of tnmlip");

  auto missing = (decltype(&tnmlip_missing_instructions)) platform::dlsym(library, "tnmlip_missing_instructions");
  if (missing())
    error->one(FLERR, STYLE + name + " was compiled for " + get_info()->cpu + ", but this CPU lacks " + missing() +
                   "; export it again with a lower --cpu, such as x86-64-v2");
  model = get_info();
  evaluate = (decltype(evaluate)) platform::dlsym(library, "tnmlip_compute");
  grade = (decltype(grade)) platform::dlsym(library, "tnmlip_grade");
  evaluate_member = (decltype(evaluate_member)) platform::dlsym(library, "tnmlip_compute_member");
  auto get_bars = (decltype(&tnmlip_get_bars)) platform::dlsym(library, "tnmlip_get_bars");
  bars = get_bars ? get_bars() : nullptr;
  auto get_terms = (decltype(&tnmlip_get_terms)) platform::dlsym(library, "tnmlip_get_terms");
  terms = get_terms ? *get_terms() : tnmlip_terms{};
  coulomb_cutoff = model->cutoff;
  last_look = -1;
  has_warned = false;
  if (comm->me == 0) utils::logmesg(lmp, STYLE + name + " is " + model->description + "\n");
}

int PairTnmlip::find_species(const string &element)
{
  if (element == "NULL") return -1;
  string known;
  for (int index = 0; index < model->species_count; index++) {
    if (element == model->species[index]) return index;
    known += string(" ") + model->species[index];
  }
  error->all(FLERR, STYLE + "the model has no element " + element + "; choose from" + known);
}

void PairTnmlip::init_style()
{
  if (!model) error->all(FLERR, STYLE + "there is no model; name one with pair_coeff");
  check_units();    // `units` may follow `pair_style`
  if (!force->newton_pair) error->all(FLERR, STYLE + "it needs `newton on`");
  check_terms();
  neighbor->add_request(this, NeighConst::REQ_FULL);
}

void PairTnmlip::check_terms()
{
  const string way_out = "; use the lines that `tnmlip export` printed";
  if (terms.dispersion && !force->pair_match("^dispersion/d3", 0))
    error->all(FLERR, STYLE + "this model needs the style dispersion/d3 for " + terms.dispersion + way_out);
  if (!terms.charges) return;
  const KSpace *sum = force->kspace;
  if (!atom->q_flag || !sum || !sum->compute_flag || !(sum->pppmflag || sum->ewaldflag) || force->dielectric != 1)
    error->all(FLERR, STYLE + "this model has charges, so it needs atoms that have them, and kspace_style pppm" + way_out);
  if (std::abs(sum->g_ewald / terms.ewald - 1) > 1e-6)
    error->all(FLERR, STYLE + "this model's charges need `kspace_modify gewald " + precisely(terms.ewald) + "`");
}

// The charges are right if the cell is neutral, and each differs from its species' by the same. Ghosts tie the ranks.
void PairTnmlip::check_charges()
{
  const string way_out = "; once the atoms are made, repeat the `set` lines that `tnmlip export` printed";
  if (const double total = group->charge(0); std::abs(total) > CHARGE_ROUNDING * atom->natoms)
    error->all(FLERR, STYLE + "the cell has the charge " + precisely(total) + ", and must be neutral" + way_out);
  double lowest = INFINITY, highest = -INFINITY;
  for (int index = 0; index < atom->nlocal + atom->nghost; index++)
    if (const int kind = species_of_type[atom->type[index]]; kind >= 0) {
      lowest = std::min(lowest, atom->q[index] - terms.charges[kind]);
      highest = std::max(highest, atom->q[index] - terms.charges[kind]);
    }
  if (highest - lowest > CHARGE_ROUNDING)
    error->one(FLERR, STYLE + "an atom has the charge of none of the model's elements" + way_out);
}

double PairTnmlip::init_one(int first, int second)
{
  if (!setflag[first][second])
    error->all(FLERR, STYLE + "an atom type is NULL, and no other style has it; use pair_style hybrid");
  return model->cutoff;
}

void PairTnmlip::compute(int eflag, int vflag)
{
  ev_init(eflag, vflag);
  if (terms.charges && neighbor->ago == 0) check_charges();
  if (wants_grades && !grade)
    error->all(FLERR, STYLE + "this model has no grades; export it with `--grades TRAIN`");
  if (wants_errors && !bars)
    error->all(FLERR, STYLE + "this model has no error bars; give it some with `tnmlip grade --calibrate`, "
                              "and export it again");
  if (wants_grades) grades.assign(atom->nlocal + 1, 0.0);
  const bool is_due = bars && !has_warned && (last_look < 0 || std::abs(update->ntimestep - last_look) >= bars->watch);
  if (!wants_errors && !is_due) return add_forces(atom->f ? atom->f[0] : nullptr);

  own_forces.assign(3 * size_t(atom->nlocal + atom->nghost), 0.0);
  add_forces(own_forces.data());
  for (size_t entry = 0; entry < own_forces.size(); entry++) atom->f[0][entry] += own_forces[entry];
  find_errors();
  if (!has_warned) warn_if_far();
}

tnmlip_system PairTnmlip::system()
{
  return {atom->x[0], species.data(), int(centres.size()), centres.data(), list->numneigh, list->firstneigh, NEIGHMASK};
}

void PairTnmlip::add_forces(double *forces)
{
  centres.clear();
  if (!list->inum) return;

  // Types are read at every step, since a Monte Carlo move changes them without a new neighbour list.
  // NULL types are in no list.
  const size_t count = atom->nlocal + atom->nghost;
  species.resize(count);
  for (size_t index = 0; index < count; index++) species[index] = std::max(species_of_type[atom->type[index]], 0);
  if (neighbor->ago == 0 && atom->molecular != Atom::ATOMIC) check_bonds();    // fixes can add bonds during a run
  const bool by_site = vflag_atom || cvflag_atom;
  if (by_site) site_virials.assign(9 * count, 0.0);

  // To try a deletion, `fix gcmc` takes atoms out of the group `all` and out of the others' lists. They must
  // lose their site energies too, which are not zero even for a lone atom.
  for (int place = 0; place < list->inum; place++)
    if (atom->mask[list->ilist[place]] & GROUP_ALL) centres.push_back(list->ilist[place]);
  if (centres.empty()) return;

  const tnmlip_system atoms = system();
  tnmlip_result result = {};
  result.forces = forces;
  result.site_energies = eflag_atom ? eatom : nullptr;
  result.site_virials = by_site ? site_virials.data() : nullptr;
  if (const int status = evaluate(&atoms, &result)) refuse(status, result);
  if (const int status = wants_grades ? grade(&atoms, grades.data()) : 0) refuse(status, result);

  const int voigt[] = {0, 1, 2, 5, 4, 3};    // of LAMMPS's xx yy zz xy xz yz
  if (eflag_global) eng_vdwl += result.energy;
  if (vflag_global)
    for (int entry = 0; entry < 6; entry++) virial[entry] += result.virial[voigt[entry]];
  if (by_site) tally_site_virials();
}

// Every rank takes part, even one without atoms, since a force is whole only with what the atom's ghosts received.
void PairTnmlip::find_errors()
{
  errors.assign(atom->nlocal + 1, 0.0);
  for (int member = 0; member < bars->member_count; member++) {
    differences.resize(own_forces.size());
    for (size_t entry = 0; entry < own_forces.size(); entry++) differences[entry] = -own_forces[entry];
    if (!centres.empty()) {
      const tnmlip_system atoms = system();
      tnmlip_result result = {};
      result.forces = differences.data();
      if (evaluate_member(member, &atoms, &result) == TNMLIP_NO_MEMORY) refuse(TNMLIP_NO_MEMORY, result);
    }
    comm->reverse_comm(this);
    for (int index : centres)
      for (int axis = 0; axis < 3; axis++) errors[index] += std::pow(differences[3 * size_t(index) + axis], 2);
  }
  for (int index : centres) {
    const double spread = std::sqrt(errors[index] / bars->member_count);
    errors[index] = std::isnan(spread) ? INFINITY : bars->floor + bars->multiple * spread;
  }
  last_look = update->ntimestep;
}

void PairTnmlip::warn_if_far()
{
  double own[2] = {0, double(centres.size())}, all[2] = {};
  for (int index : centres) own[0] += errors[index] > bars->far;
  const auto add = [](int, char *theirs, void *sums) {
    for (int entry : {0, 1}) static_cast<double *>(sums)[entry] += reinterpret_cast<double *>(theirs)[entry];
  };
  comm->ring(2, sizeof(double), own, 0, add, nullptr, all);    // a call to MPI would tie the plugin to one MPI library
  has_warned = all[0] > bars->far_share * all[1];
  if (has_warned && comm->me == 0)
    error->warning(FLERR, STYLE + "step " + to_string(update->ntimestep) + ": the model is far outside its data: " +
                       to_string(std::lround(100 * all[0] / all[1])) + "% of the atoms have error bars above " +
                       to_string(std::lround(1000 * bars->far)) + " meV/angstrom; label such structures, and fit again");
}

int PairTnmlip::pack_reverse_comm(int count, int first, double *buffer)
{
  std::copy_n(differences.data() + 3 * size_t(first), 3 * count, buffer);
  return 3 * count;
}

void PairTnmlip::unpack_reverse_comm(int count, int *indices, double *buffer)
{
  for (int entry = 0; entry < 3 * count; entry++) differences[3 * size_t(indices[entry / 3]) + entry % 3] += buffer[entry];
}

void *PairTnmlip::extract(const char *name, int &dimensions)
{
  dimensions = 0;
  if (strcmp(name, "cut_coul") == 0) return terms.charges ? &coulomb_cutoff : nullptr;
  if (strcmp(name, "error_flag") == 0) return &wants_errors;
  return strcmp(name, "grade_flag") == 0 ? &wants_grades : nullptr;
}

void *PairTnmlip::extract_peratom(const char *name, int &columns)
{
  auto *values = strcmp(name, "grade") == 0 ? &grades : strcmp(name, "error") == 0 ? &errors : nullptr;
  if (!values) return nullptr;
  columns = 0;
  values->resize(std::max(values->size(), size_t(atom->nlocal) + 1));
  return values->data();
}

// LAMMPS leaves out of its lists the atoms that are one, two or three bonds apart, if their weight is zero.
void PairTnmlip::check_bonds()
{
  for (int bonds = 1; bonds <= 3; bonds++) {
    if (neighbor->special_flag[bonds]) continue;
    for (int place = 0; place < list->inum; place++)
      if (has_partner(list->ilist[place], bonds))
        error->one(FLERR, STYLE + "special_bonds hides the 1-" + to_string(bonds + 1) + " neighbours of atom " +
                       to_string(atom->tag[list->ilist[place]]) +
                       " from the model; use `special_bonds lj/coul 1 1 1`, or weights of 1e-100 "
                       "if another style must leave them out");
  }
}

// Whether another of the model's atoms is that many bonds away. A molecule template does not tell, so it counts.
bool PairTnmlip::has_partner(int index, int bonds)
{
  if (atom->molecular == Atom::TEMPLATE) return atom->molindex[index] >= 0;
  const int *ends = atom->nspecial[index];
  for (int entry = bonds == 1 ? 0 : ends[bonds - 2]; entry < ends[bonds - 1]; entry++) {
    const int partner = atom->map(atom->special[index][entry]);
    if (partner >= 0 && species_of_type[atom->type[partner]] >= 0) return true;
  }
  return false;
}

void PairTnmlip::tally_site_virials()
{
  const int rows[] = {0, 1, 2, 0, 0, 1, 1, 2, 2}, columns[] = {0, 1, 2, 1, 2, 2, 0, 0, 1};
  for (size_t index = 0; index < species.size(); index++) {
    const double *own = &site_virials[9 * index];
    for (int entry = 0; entry < 9; entry++) {
      const double value = own[3 * rows[entry] + columns[entry]];
      if (cvflag_atom) cvatom[index][entry] += value;
      if (vflag_atom && entry < 6) vatom[index][entry] += (value + own[3 * columns[entry] + rows[entry]]) / 2;
    }
  }
}

void PairTnmlip::refuse(int status, const tnmlip_result &result)
{
  const string place = STYLE + "step " + to_string(update->ntimestep) + ": ";
  const string closest = "the closest atoms are " + to_string(result.closest) + " angstrom apart";
  const string advice = "; remove overlaps, shorten the timestep, or check the model with `tnmlip stability`";
  if (status == TNMLIP_NO_MEMORY) error->one(FLERR, place + "out of memory");
  if (status == TNMLIP_TOO_CLOSE) error->one(FLERR, place + closest + ", too close for a finite force" + advice);
  error->one(FLERR, place + "a non-finite energy or force (" + closest + ")" + advice);
}
