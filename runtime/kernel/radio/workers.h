// Reads frames on several threads, and hands them back in order.
//
// A frame starts from the memory of frames some way before it, and always the same ones. So the
// results depend neither on the number of threads nor on the sizes of the chunks.
#pragma once

#include <condition_variable>
#include <exception>
#include <thread>

#include "radio/reader.h"

namespace otfs::radio {

struct Job {
  Wave samples;
  int count;
  std::int64_t origin;  // of the samples, in the stream
  double place;         // of the preamble, in the samples
  float match;
  bool is_cut_short;
  FrameReport report{};
  std::exception_ptr failure{};
  bool is_done = false;
};

class Workers {
 public:
  Workers(const Tables& tables, const Settings& settings, Runner& detector, int threads);
  ~Workers();

  // These two are for one thread, which also does its share of the work.
  void submit(Job job);
  // The jobs that are done. Unless told to `wait`, it leaves enough to keep the helpers busy.
  std::vector<Job> collect(bool wait);

 private:
  // The number of frames whose findings the frame with that index starts from.
  std::int64_t basis(std::int64_t index) const;
  // Runs a job if one can start.
  bool work(Reader& reader, std::unique_lock<std::mutex>& lock);

  const int lag_;
  std::deque<Reader> readers_;
  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable changed_;
  // Counts since the stream began. `jobs_` starts at `collected_`.
  std::int64_t collected_ = 0, absorbed_ = 0, started_ = 0;
  std::deque<Job> jobs_;
  std::vector<Memory> memories_;  // after each of the last counts of frames
  bool is_stopping_ = false;
};

}  // namespace otfs::radio
