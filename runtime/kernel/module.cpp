// The Python binding, otfs_runtime._kernel.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <complex>
#include <stdexcept>

#include "runner.h"

namespace nb = nanobind;

namespace {

template <class T, int Dims>
using Tensor = nb::ndarray<T, nb::ndim<Dims>, nb::c_contig, nb::device::cpu>;
using Sample = std::complex<float>;

template <class Array>
void check_shape(const Array& array, std::initializer_list<std::size_t> shape) {
  std::size_t axis = 0;
  for (const std::size_t length : shape) {
    if (array.shape(axis++) != length)
      throw std::invalid_argument("a tensor's shape does not fit the model");
  }
}

// Returns each stage's nanoseconds if `timed`.
std::optional<otfs::StageTimes> run(
    otfs::Runner& runner, Tensor<const Sample, 3> y, Tensor<const Sample, 2> gains,
    Tensor<const std::int32_t, 2> delays, Tensor<const float, 2> dopplers,
    Tensor<const float, 1> noise_var, std::optional<Tensor<const float, 3>> mask,
    Tensor<float, 4> llr, Tensor<Sample, 3> symbols, int threads, bool timed) {
  const otfs::Model& model = runner.model();
  const std::size_t frames = y.shape(0), paths = gains.shape(1), n = model.doppler_bins,
                    m = model.delay_bins;
  if (paths > otfs::kMaxPaths) throw std::invalid_argument("too many paths");
  check_shape(y, {frames, n, m}), check_shape(symbols, {frames, n, m}),
      check_shape(noise_var, {frames});
  check_shape(gains, {frames, paths}), check_shape(delays, {frames, paths}),
      check_shape(dopplers, {frames, paths});
  check_shape(llr, {frames, n, m, static_cast<std::size_t>(2 * model.axis_bits)});
  if (mask) check_shape(*mask, {frames, n, m});
  const otfs::FrameIo first{static_cast<int>(paths),
                            reinterpret_cast<const float*>(y.data()),
                            reinterpret_cast<const float*>(gains.data()),
                            delays.data(),
                            dopplers.data(),
                            0,
                            mask ? mask->data() : nullptr,
                            llr.data(),
                            reinterpret_cast<float*>(symbols.data())};
  otfs::StageTimes times{};
  const nb::gil_scoped_release released;
  runner.run({frames, first, noise_var.data()}, threads, timed ? &times : nullptr);
  return timed ? std::optional(times) : std::nullopt;
}

}  // namespace

NB_MODULE(_kernel, module) {
  nb::set_leak_warnings(false);  // a Detector may well live until the interpreter ends
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const otfs::InstructionSet* set : otfs::instruction_sets()) names.emplace_back(set->name);
    return names;
  });
  module.def("multiply_adds", [](const std::string& set, long rounds) {
    return otfs::instruction_set(set).multiply_adds(rounds);
  });
  nb::class_<otfs::Runner>(module, "Runner")
      .def(nb::init<const std::vector<std::int32_t>&, const std::vector<float>&,
                    const std::string&>())
      .def_prop_ro("workspace_bytes", &otfs::Runner::workspace_bytes)
      .def("run", &run, nb::arg("y"), nb::arg("gains"), nb::arg("delays"), nb::arg("dopplers"),
           nb::arg("noise_var"), nb::arg("mask").none(), nb::arg("llr").noconvert(),
           nb::arg("symbols").noconvert(), nb::arg("threads"), nb::arg("timed"));
}
