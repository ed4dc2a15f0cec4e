// Registers the pair style with `plugin load`. A LAMMPS source tree does not need this file.

#include <string>

#include "error.h"
#include "lammps.h"
#include "pair_tnmlip.h"

#if __has_include("version.h")
#include "version.h"
#endif

namespace {

// The version of the headers. LAMMPS reports it at `plugin load` unless it is its own.
#if defined(LAMMPS_VERSION)
const char *const VERSION = LAMMPS_VERSION;
#elif defined(INSTALLED_VERSION)
const char *const VERSION = INSTALLED_VERSION;
#else
const char *const VERSION = nullptr;
#endif

// What LAMMPS's loader reads. Installed headers lack its declaration.
struct Plugin {
  const char *lammps_version, *style, *name, *info, *author;
  void *(*create)(void *);
  void *handle;
};

// The classes change between versions, and with other headers the style would read and write the wrong fields.
// They even change between the updates of one version, whose number LAMMPS does not tell. So this also looks whether
// the defaults that LAMMPS gives a pair style are where the headers have them.
void *create(void *host)
{
  auto *lammps = static_cast<LAMMPS_NS::LAMMPS *>(host);
  const auto refuse = [lammps](const std::string &compiled) {
    lammps->error->all(FLERR, "pair_style tnmlip: the plugin was compiled for " + compiled + ", but this is LAMMPS " +
                           lammps->version + "; build it again with `tnmlip plugin --lammps-include FOLDER`");
  };
  if (VERSION && std::string(VERSION) != lammps->version) refuse(std::string("LAMMPS ") + VERSION);
  auto *pair = new LAMMPS_NS::PairTnmlip(lammps);
  if (pair->allocated != 0 || pair->compute_flag != 1 || pair->ncoultablebits != 12 || pair->ndisptablebits != 12)
    refuse("another update or version");    // and not deleted, since its fields cannot be trusted
  return pair;
}

}    // namespace

extern "C" void lammpsplugin_init(void *lammps, void *handle, void *add)
{
  const char *version = VERSION ? VERSION : "unknown (its headers name none, so check that they are the right ones)";
  Plugin plugin = {version, "pair", "tnmlip", "Compiled tnmlip models", "the tnmlip project", create, handle};
  reinterpret_cast<void (*)(Plugin *, void *)>(add)(&plugin, lammps);
}
