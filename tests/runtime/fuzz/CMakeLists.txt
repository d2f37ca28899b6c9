cmake_minimum_required(VERSION 3.18...3.31)
project(otfs_fuzz LANGUAGES CXX)
set(CMAKE_CXX_STANDARD 17)
add_compile_options(-O1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
add_link_options(-fsanitize=address,undefined)
add_compile_definitions(OTFS_NO_UNROLL)  # instrumented and unrolled, it takes minutes to compile
add_subdirectory(../../../runtime/kernel kernel)
add_executable(fuzz fuzz.cpp)
target_link_libraries(fuzz PRIVATE otfs_kernel)
