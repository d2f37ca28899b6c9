#include "radio/workers.h"

#include "host/denormals.h"

namespace otfs::radio {
namespace {

constexpr int kLeastLag = 12, kRoutine = 16;

}  // namespace

Workers::Workers(const Tables& tables, const Settings& settings, Runner& detector, int threads)
    : lag_(std::max(kLeastLag, 3 * threads)), memories_(lag_ + 2) {
  for (int i = 0; i < threads; ++i) readers_.emplace_back(tables, settings, detector);
}

Workers::~Workers() {
  {
    const std::lock_guard lock(mutex_);
    is_stopping_ = true;
  }
  changed_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

std::int64_t Workers::basis(std::int64_t index) const { return std::max(index - lag_, index / 2); }

bool Workers::work(Reader& reader, std::unique_lock<std::mutex>& lock) {
  const auto held = [&](std::int64_t index) {
    return index - collected_ < static_cast<std::int64_t>(jobs_.size());
  };
  if (!held(started_) || basis(started_) > absorbed_) return false;
  const std::int64_t index = started_++;
  Job& job = jobs_[index - collected_];
  const Memory memory = memories_[basis(index) % memories_.size()];
  lock.unlock();
  try {
    [[maybe_unused]] const FlushDenormals mode;
    job.report =
        reader.read(job.samples, job.count, job.place, job.match, memory, index % kRoutine == 2);
  } catch (...) {
    job.failure = std::current_exception();
  }
  job.samples = Wave();
  lock.lock();
  job.is_done = true;
  for (; held(absorbed_) && jobs_[absorbed_ - collected_].is_done; ++absorbed_) {
    const Job& done = jobs_[absorbed_ - collected_];
    Memory& next = memories_[(absorbed_ + 1) % memories_.size()];
    next = memories_[absorbed_ % memories_.size()];
    if (!done.is_cut_short) next.absorb(done.report.findings);
  }
  changed_.notify_all();
  return true;
}

void Workers::submit(Job job) {
  while (helpers_.size() + 1 < readers_.size()) {
    helpers_.emplace_back([this, &reader = readers_[helpers_.size() + 1]] {
      std::unique_lock lock(mutex_);
      while (!is_stopping_) {
        if (!work(reader, lock)) changed_.wait(lock);
      }
    });
  }
  {
    const std::lock_guard lock(mutex_);
    jobs_.push_back(std::move(job));
  }
  changed_.notify_one();
}

std::vector<Job> Workers::collect(bool wait) {
  std::unique_lock lock(mutex_);
  const std::int64_t end = collected_ + static_cast<std::int64_t>(jobs_.size());
  const std::int64_t backlog = 4 * static_cast<std::int64_t>(helpers_.size());
  while (wait || helpers_.empty() ? absorbed_ < end : end - started_ > backlog) {
    if (!work(readers_[0], lock)) changed_.wait(lock);
  }
  std::vector<Job> done;
  for (; collected_ < absorbed_; ++collected_, jobs_.pop_front())
    done.push_back(std::move(jobs_.front()));
  return done;
}

}  // namespace otfs::radio
