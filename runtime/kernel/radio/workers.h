// Reads frames on several threads, and hands them back in order.
//
// A frame starts from the memory of frames some way before it, and always the same ones. So the
// results depend neither on the number of threads, nor on the sizes of the chunks or the batches.
//
// A detector that takes batches is called by the stream's own thread, when a batch is full or no
// other frame can get ready. Meanwhile the helpers prepare the next frames and the next passes.
#pragma once

#include <condition_variable>
#include <exception>
#include <memory>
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
  int shed = 0;  // indexes kShedding, or is kDropping
  double deadline = INFINITY;
  FrameReport report{};
  std::exception_ptr failure{};
  std::unique_ptr<Reader> reader{};  // while the frame is being read
  bool is_done = false;
};

class Workers {
 public:
  Workers(const Settings& settings, Detector& detector, int threads);
  ~Workers();

  // These are all for one thread, which also does its share of the work.
  void submit(Job job);
  // Works until all jobs are done if told to `wait`, and otherwise leaves enough to keep the
  // helpers busy. If the detector throws for a batch, its jobs stay in line.
  void advance(bool wait);
  std::vector<Job> take_done();

  // The first sample of the oldest job that has not been taken, if there is one.
  std::optional<std::int64_t> pending() const {
    return jobs_.empty() ? std::nullopt : std::optional(jobs_.front().origin);
  }
  bool has_helpers() const { return !helpers_.empty(); }

 private:
  using Lock = std::unique_lock<std::mutex>;

  // The number of frames whose findings the frame with that index starts from.
  std::int64_t basis(std::int64_t index) const;
  std::int64_t submitted() const { return collected_ + static_cast<std::int64_t>(jobs_.size()); }
  // Takes a job as far as the CPU can, if one can start or go on.
  bool work(Lock& lock);
  bool start(Job& job, std::int64_t index, const Memory& memory);
  bool detect_at_once(Reader& reader);
  void detect_batch(Lock& lock);
  void finish(Job& job);

  const Settings& settings_;
  Detector& detector_;
  const std::size_t batch_, helper_count_;
  const int lag_, most_open_;
  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable changed_;
  // Counts since the stream began. `jobs_` starts at `collected_`.
  std::int64_t collected_ = 0, absorbed_ = 0, started_ = 0;
  std::deque<Job> jobs_;
  std::deque<Job*> prepared_, detected_;  // on their way to a batch, and back
  int open_ = 0, running_ = 0;            // jobs that have a reader, and those that have a thread
  std::vector<std::unique_ptr<Reader>> idle_readers_;
  std::vector<Memory> memories_;  // after each of the last counts of frames
  bool is_stopping_ = false;
};

}  // namespace otfs::radio
