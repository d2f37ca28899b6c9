// Python ends a thread that asks for the GIL during shutdown, by unwinding its stack. That aborts
// the process at the first destructor or catch-all, so such a thread sleeps here instead.
#pragma once

#include <Python.h>

#include <chrono>
#include <exception>
#include <thread>

namespace otfs {

[[noreturn]] inline void sleep_until_exit() {
  for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
}

class WithoutGil {
 public:
  WithoutGil() = default;
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil() {
    try {
      PyEval_RestoreThread(state_);
    } catch (...) {
      sleep_until_exit();
    }
  }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

template <class Work>
void with_gil(Work work) {
  PyGILState_STATE state{};
  try {
    state = PyGILState_Ensure();
    work();
  } catch (const std::exception&) {
    PyGILState_Release(state);
    throw;
  } catch (...) {
    sleep_until_exit();
  }
  PyGILState_Release(state);
}

}  // namespace otfs
