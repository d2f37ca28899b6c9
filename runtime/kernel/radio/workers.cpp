#include "radio/workers.h"

#include "host/denormals.h"

namespace otfs::radio {
namespace {

// The frames by which the memory trails, and so the most that can be read at once. The first keeps
// a few threads busy behind a slow frame, and the second fills two large batches.
constexpr int kThreadLag = 12;
constexpr int kBatchLag = 64;
constexpr int kBacklog = 4;  // frames left for each helper, to last until the next chunk

}  // namespace

Workers::Workers(const Settings& settings, Detector& detector, int threads)
    : settings_(settings),
      detector_(detector),
      batch_(detector.abilities.batch),
      helper_count_(std::max(threads - 1, batch_ ? 1 : 0)),
      lag_(batch_ ? kBatchLag : kThreadLag),
      most_open_(2 * detector.abilities.batch + threads),
      memories_(lag_ + 2) {}

Workers::~Workers() {
  {
    const std::lock_guard lock(mutex_);
    is_stopping_ = true;
  }
  changed_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

std::int64_t Workers::basis(std::int64_t index) const { return std::max(index - lag_, index / 2); }

bool Workers::start(Job& job, std::int64_t index, const Memory& memory) {
  if (!job.reader) job.reader = std::make_unique<Reader>(settings_, detector_);
  const Wave samples = std::move(job.samples);
  if (job.shed == kDropping) {
    job.reader->report = {};
    return false;
  }
  Allowance allowance = kShedding[job.shed];
  allowance.deadline = job.deadline;
  return job.reader->start(samples, job.count, job.place, job.match, memory, index, allowance);
}

bool Workers::detect_at_once(Reader& reader) {
  Detection* const frame = &reader.detection();
  const double began = now_ns();
  detector_.detect(&frame, 1);
  reader.report.nanoseconds[kDetection] += now_ns() - began;
  return reader.resume();
}

bool Workers::work(Lock& lock) {
  const bool is_new = detected_.empty();
  const std::int64_t index = started_;
  if (is_new && (index == submitted() || basis(index) > absorbed_ || open_ == most_open_))
    return false;
  Job& job = is_new ? jobs_[index - collected_] : *detected_.front();
  Memory memory;
  if (is_new) {
    memory = memories_[basis(index) % memories_.size()];
    ++started_;
    ++open_;
    if (!idle_readers_.empty()) {
      job.reader = std::move(idle_readers_.back());
      idle_readers_.pop_back();
    }
  } else {
    detected_.pop_front();
  }
  ++running_;
  lock.unlock();
  bool needs_detector = false;
  try {
    [[maybe_unused]] const FlushDenormals mode;
    needs_detector = is_new ? start(job, index, memory) : job.reader->resume();
    while (needs_detector && !batch_) needs_detector = detect_at_once(*job.reader);
  } catch (...) {
    job.failure = std::current_exception();
  }
  lock.lock();
  --running_;
  if (needs_detector && !job.failure) {
    prepared_.push_back(&job);
  } else {
    finish(job);
  }
  changed_.notify_all();
  return true;
}

void Workers::finish(Job& job) {
  if (!job.failure) {
    job.report = std::move(job.reader->report);
    idle_readers_.push_back(std::move(job.reader));
  }
  job.is_done = true;
  --open_;
  for (; absorbed_ < submitted() && jobs_[absorbed_ - collected_].is_done; ++absorbed_) {
    const Job& done = jobs_[absorbed_ - collected_];
    Memory& next = memories_[(absorbed_ + 1) % memories_.size()];
    next = memories_[absorbed_ % memories_.size()];
    if (done.shed != kDropping) next.absorb(done.is_cut_short ? Memory() : done.report.findings);
  }
}

void Workers::detect_batch(Lock& lock) {
  const int count = static_cast<int>(std::min(prepared_.size(), batch_));
  std::vector<Detection*> frames;
  for (int i = 0; i < count; ++i) frames.push_back(&prepared_[i]->reader->detection());
  lock.unlock();
  const double began = now_ns();
  detector_.detect(frames.data(), count);
  const double each = (now_ns() - began) / count;
  lock.lock();
  for (int i = 0; i < count; ++i) {
    prepared_.front()->reader->report.nanoseconds[kDetection] += each;
    detected_.push_back(prepared_.front());
    prepared_.pop_front();
  }
  changed_.notify_all();
}

void Workers::submit(Job job) {
  while (helpers_.size() < helper_count_) {
    helpers_.emplace_back([this] {
      Lock lock(mutex_);
      while (!is_stopping_) {
        if (!work(lock)) changed_.wait(lock);
      }
    });
  }
  {
    const std::lock_guard lock(mutex_);
    jobs_.push_back(std::move(job));
  }
  changed_.notify_one();
}

void Workers::advance(bool wait) {
  Lock lock(mutex_);
  const std::int64_t end = submitted();
  bool has_detected = false;
  const auto must_go_on = [&] {
    if (wait || helpers_.empty()) return absorbed_ < end;
    if (!batch_) return end - started_ > kBacklog * static_cast<std::int64_t>(helpers_.size());
    // Every call takes the frames one step further, so none waits for a batch to fill.
    return end - absorbed_ > (has_detected ? lag_ : 0);
  };
  while (must_go_on()) {
    const bool is_full = batch_ && prepared_.size() >= batch_;
    if (!is_full && work(lock)) continue;
    if (is_full || (!prepared_.empty() && !running_)) {
      detect_batch(lock);
      has_detected = true;
    } else {
      changed_.wait(lock);
    }
  }
}

std::vector<Job> Workers::take_done() {
  const std::lock_guard lock(mutex_);
  std::vector<Job> done;
  for (; collected_ < absorbed_; ++collected_) {
    done.push_back(std::move(jobs_.front()));
    jobs_.pop_front();
  }
  return done;
}

}  // namespace otfs::radio
