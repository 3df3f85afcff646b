// Asks the system for the sizes of the processor's caches.
#pragma once

#include <fstream>
#include <string>

#include "abi.h"

namespace jsketch {

// Linux lists those that one core can reach, where sysconf adds up a whole package's. On other
// systems, common sizes are assumed.
inline Caches own_caches() {
  Caches found = {1 << 20, 16 << 20};
  for (int index = 0;; ++index) {
    const std::string at = "/sys/devices/system/cpu/cpu0/cache/index" + std::to_string(index);
    int64_t level = 0, kilobytes = 0;
    std::ifstream(at + "/level") >> level;
    std::ifstream(at + "/size") >> kilobytes;
    if (level <= 0 || kilobytes <= 0) return found;
    if (level == 2) found.second = kilobytes << 10;
    if (level >= 2) found.last = kilobytes << 10;
  }
}

}  // namespace jsketch
