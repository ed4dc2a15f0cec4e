// Registers the pair style with `plugin load`. A LAMMPS source tree does not need this file.

#include "lammps.h"
#include "pair_tnmlip.h"

#if __has_include("version.h")
#include "version.h"
#endif

namespace {

// What LAMMPS's loader reads. Installed headers lack its declaration.
struct Plugin {
  const char *lammps_version, *style, *name, *info, *author;
  void *(*create)(void *);
  void *handle;
};

void *create(void *lammps) { return new LAMMPS_NS::PairTnmlip(static_cast<LAMMPS_NS::LAMMPS *>(lammps)); }

}    // namespace

extern "C" void lammpsplugin_init(void *lammps, void *handle, void *add)
{
#ifdef LAMMPS_VERSION
  const char *version = LAMMPS_VERSION;    // LAMMPS says so if it is not its own
#else
  const char *version = static_cast<LAMMPS_NS::LAMMPS *>(lammps)->version;
#endif
  Plugin plugin = {version, "pair", "tnmlip", "Compiled tnmlip models", "the tnmlip project", create, handle};
  reinterpret_cast<void (*)(Plugin *, void *)>(add)(&plugin, lammps);
}
