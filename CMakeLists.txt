cmake_minimum_required(VERSION 3.20)
project(twrc_torch LANGUAGES NONE)

install(DIRECTORY models/ DESTINATION twrc_torch/storage/models)
install(DIRECTORY train/ DESTINATION twrc_torch/training/recipes FILES_MATCHING PATTERN "*-*.yaml")

# tools/build_backend.py sets these two if the machine has no usable compiler.
set(TWRC_COMPILER "$ENV{TWRC_COMPILER}" CACHE STRING "system, zig or none")
set(TWRC_ZIG "$ENV{TWRC_ZIG}" CACHE FILEPATH "The program zig, to compile with")
set(TWRC_ZIG_TARGET "" CACHE STRING "To cross-compile with zig: x86_64-windows-gnu, for example")

if(NOT TWRC_ZIG AND NOT TWRC_COMPILER MATCHES "zig|none")
  include(CheckLanguage)
  check_language(CXX)
  if(CMAKE_CXX_COMPILER)
    enable_language(CXX)
  endif()
endif()
if(NOT TWRC_ZIG AND (NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC))
  message(WARNING "No GCC, Clang or ziglang: twrc-torch will run on its much slower torch back end.")
  return()
endif()

set(platform "${CMAKE_SYSTEM_PROCESSOR}-${CMAKE_SYSTEM_NAME}")
if(TWRC_ZIG_TARGET)
  set(platform ${TWRC_ZIG_TARGET})
  set(cross -target ${TWRC_ZIG_TARGET})
endif()
set(suffix .so)
if(platform MATCHES "[Ww]indows")
  set(suffix .dll)
endif()

# A library for each instruction set, so that no inline function built for one runs on another.
# `processor` and `teamwork` are folders that each give the shared source their own headers.
set(root ${CMAKE_CURRENT_SOURCE_DIR}/twrc_torch/kernels/csrc)
function(add_kernels name processor teamwork)
  file(GLOB sources CONFIGURE_DEPENDS ${root}/*.cpp ${root}/${processor}/*.cpp)
  set(options -O2 -fno-math-errno -ffp-contract=fast -fvisibility=hidden ${ARGN})
  if(TWRC_ZIG)  # which CMake does not know as a compiler
    set(library ${CMAKE_CURRENT_BINARY_DIR}/libtwrc_${name}${suffix})
    set(cache ${CMAKE_CURRENT_BINARY_DIR}/zig-cache)
    file(GLOB_RECURSE headers CONFIGURE_DEPENDS ${root}/*.hpp)
    add_custom_command(
      OUTPUT ${library} DEPENDS ${sources} ${headers} VERBATIM
      COMMAND ${CMAKE_COMMAND} -E env ZIG_GLOBAL_CACHE_DIR=${cache} ZIG_LOCAL_CACHE_DIR=${cache}
              ${TWRC_ZIG} c++ ${cross} -mcpu=baseline -std=c++17 -shared -s -g0 -w ${options}
              -I${root} -I${root}/${processor} -I${root}/${teamwork} ${sources} -o ${library})
    add_custom_target(${name} ALL DEPENDS ${library})
    install(FILES ${library} DESTINATION twrc_torch/kernels)
    return()
  endif()
  find_package(Threads REQUIRED)
  add_library(${name} MODULE ${sources})
  set_target_properties(${name} PROPERTIES PREFIX "libtwrc_" SUFFIX ${suffix})
  target_include_directories(${name} PRIVATE ${root} ${root}/${processor} ${root}/${teamwork})
  target_compile_features(${name} PRIVATE cxx_std_17)
  # GCC otherwise allocates each loop's registers apart, and the trellis spills more.
  target_compile_options(${name} PRIVATE ${options} $<$<CXX_COMPILER_ID:GNU>:-fira-region=one>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} DESTINATION twrc_torch/kernels)
endfunction()

add_kernels(portable cpu alone)
if(platform MATCHES "x86_64|AMD64")
  add_kernels(avx2 cpu alone -mavx2 -mfma)
  add_kernels(avx512 cpu alone -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
endif()
# A GPU's own code is compiled on first use, by NVRTC.
add_kernels(emulated gpu alone -DTWRC_EMULATED)
if(platform MATCHES "x86_64|AMD64|aarch64|arm64")  # those of team/fibers.hpp
  add_kernels(emulated_teams gpu team -DTWRC_EMULATED -DTWRC_TEAMS)
endif()
