// pair_style tnmlip: runs a model that `tnmlip export` has compiled.

#ifdef PAIR_CLASS
// clang-format off
PairStyle(tnmlip,PairTnmlip);
// clang-format on
#else

#ifndef LMP_PAIR_TNMLIP_H
#define LMP_PAIR_TNMLIP_H

#include <string>
#include <vector>

#include "pair.h"
#include "tnmlip_model.h"

namespace LAMMPS_NS {

class PairTnmlip : public Pair {
 public:
  PairTnmlip(class LAMMPS *);
  ~PairTnmlip() override;
  void settings(int, char **) override;
  void coeff(int, char **) override;
  void init_style() override;
  double init_one(int, int) override;
  void compute(int, int) override;
  void *extract(const char *, int &) override;
  void *extract_peratom(const char *, int &);    // for `fix pair`; Pair has it from 15 Sep 2022 on
  int pack_reverse_comm(int, int, double *) override;
  void unpack_reverse_comm(int, int *, double *) override;

 private:
  void *library = nullptr;
  const tnmlip_info *model = nullptr;
  decltype(&tnmlip_compute) evaluate = nullptr;
  decltype(&tnmlip_grade) grade = nullptr;
  decltype(&tnmlip_compute_member) evaluate_member = nullptr;
  const tnmlip_bars *bars = nullptr;
  tnmlip_terms terms = {};
  double coulomb_cutoff = 0;
  int wants_grades = 0, wants_errors = 0;    // `fix pair` sets them for the steps that it records
  bigint last_look = -1;                     // the step of the latest error bars
  bool has_warned = false;
  std::vector<int> species_of_type, species, centres;
  std::vector<double> site_virials, grades, errors, own_forces, differences;

  void add_forces(double *forces);
  tnmlip_system system();
  void find_errors();
  void warn_if_far();
  void open(const std::string &name);
  int find_species(const std::string &element);
  void check_units();
  void check_terms();
  void check_charges();
  void check_bonds();
  bool has_partner(int index, int bonds);
  void refuse(int status, const tnmlip_result &result);
  void tally_site_virials();
};

}    // namespace LAMMPS_NS

#endif
#endif
