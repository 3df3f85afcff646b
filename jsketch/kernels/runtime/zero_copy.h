// Host arrays that the kernels may read in place, for the length of one call. See zero_copy.py.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <unordered_map>

namespace jsketch {

// A program holds a ticket and never an address. So one that outlives its call, as after Ctrl-C,
// finds the array gone and stops with an error.
class HostArrays {
 public:
  void share(uint64_t ticket, const void* data) {
    std::lock_guard<std::mutex> lock(mutex_);
    arrays_[ticket] = {data, 0};
  }

  // Returns once no kernel is reading, and none can start to.
  void revoke(uint64_t ticket) {
    std::unique_lock<std::mutex> lock(mutex_);
    Entry& entry = arrays_[ticket];
    entry.data = nullptr;
    released_.wait(lock, [&] { return entry.readers == 0; });
    arrays_.erase(ticket);
  }

  // Null if the ticket was revoked. Otherwise the caller must release it.
  const void* acquire(uint64_t ticket) {
    std::lock_guard<std::mutex> lock(mutex_);
    auto found = arrays_.find(ticket);
    if (found == arrays_.end() || !found->second.data) return nullptr;
    ++found->second.readers;
    return found->second.data;
  }

  void release(uint64_t ticket) {
    std::lock_guard<std::mutex> lock(mutex_);
    if (--arrays_[ticket].readers == 0) released_.notify_all();
  }

 private:
  struct Entry {
    const void* data;
    int readers;
  };
  std::mutex mutex_;
  std::condition_variable released_;
  std::unordered_map<uint64_t, Entry> arrays_;
};

}  // namespace jsketch
