# The C library, shared and static, with its header, its package configs and the shipped models.
if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Without optimisation the kernel is very slow" FORCE)
endif()
enable_language(CXX)
include(cmake/compiler.cmake)
if(compiler_fault)
  message(FATAL_ERROR "The library cannot be built: ${compiler_fault}.")
endif()
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
add_subdirectory(runtime/kernel)

include(cmake/shared_library.cmake)
add_library(otfs::otfs ALIAS otfs)
target_include_directories(otfs INTERFACE
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/runtime/kernel/include>)
set_target_properties(otfs_kernel PROPERTIES OUTPUT_NAME otfs EXPORT_NAME static)
if(WIN32 AND NOT MINGW)
  set_target_properties(otfs_kernel PROPERTIES OUTPUT_NAME otfs_static) # otfs.lib is the DLL's
endif()

set(model_dir ${CMAKE_INSTALL_DATADIR}/otfs/models)
set(config_dir ${CMAKE_INSTALL_LIBDIR}/cmake/otfs)
install(TARGETS otfs otfs_kernel EXPORT otfs-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(FILES runtime/kernel/include/otfs.h TYPE INCLUDE)
install(DIRECTORY runtime/otfs_runtime/models/ DESTINATION ${model_dir} FILES_MATCHING PATTERN *.onnx
        PATTERN receiver EXCLUDE)
install(FILES LICENSE DESTINATION ${CMAKE_INSTALL_DATADIR}/otfs)
install(EXPORT otfs-targets NAMESPACE otfs:: DESTINATION ${config_dir})
configure_package_config_file(cmake/otfs-config.cmake.in otfs-config.cmake
  INSTALL_DESTINATION ${config_dir} PATH_VARS model_dir)
write_basic_package_version_file(otfs-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${PROJECT_BINARY_DIR}/otfs-config.cmake ${PROJECT_BINARY_DIR}/otfs-config-version.cmake
  DESTINATION ${config_dir})

# The pkg-config file finds everything from its own place, so an installation can be moved.
file(RELATIVE_PATH pc_to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
string(REGEX REPLACE "/$" "" pc_to_prefix ${pc_to_prefix})
file(RELATIVE_PATH pc_includes ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
file(RELATIVE_PATH pc_models ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_DATADIR}/otfs/models)
set(pc_private ${CMAKE_CXX_IMPLICIT_LINK_LIBRARIES})
list(FILTER pc_private INCLUDE REGEX "^(stdc\\+\\+|c\\+\\+|m)$")
list(TRANSFORM pc_private PREPEND -l)
list(APPEND pc_private ${CMAKE_THREAD_LIBS_INIT})
list(JOIN pc_private " " pc_private)
configure_file(cmake/otfs.pc.in otfs.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/otfs.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
