# The receiver, as the static library otfs_radio. Only the Python module has it.
set(kernel_objects)
add_kernel_part(radio_host demodulator.cpp feedback.cpp pilot_leak.cpp reader.cpp stream.cpp tables.cpp workers.cpp
  coding/decoder.cpp
  detection/batch_detector.cpp detection/inference.cpp detection/kernel_detector.cpp
  estimation/estimator.cpp estimation/gain_step.cpp estimation/paths.cpp estimation/residual.cpp
  estimation/rows.cpp estimation/sender.cpp estimation/smooth_fit.cpp estimation/spurs.cpp estimation/tone_fit.cpp
  sync/acquisition.cpp sync/finder.cpp sync/front_end.cpp sync/gaps.cpp)
add_kernel_options(radio_host -fno-math-errno)
include(CheckCXXCompilerFlag)
# Clang has this option from version 18.
check_cxx_compiler_flag(${option_prefix}-fcx-limited-range OTFS_HAS_LIMITED_RANGE)
if(OTFS_HAS_LIMITED_RANGE)
  add_kernel_options(radio_host -fcx-limited-range)
endif()
add_instruction_sets(radio math/vectors.cpp)

add_library(otfs_radio STATIC ${kernel_objects})
target_link_libraries(otfs_radio PUBLIC otfs_kernel)
target_compile_definitions(otfs_radio INTERFACE ${x86_definitions})
